//! The `slub` binary in a folder that has nothing of the checkout.

use std::fs;
use std::path::Path;

use assert_cmd::Command;
use assert_cmd::assert::Assert;
use tempfile::TempDir;

const RACE: &str = "lessons/5-tid-race.slab";

fn slub(folder: &Path, arguments: &[&str]) -> Assert {
    let mut slub = Command::new(env!("CARGO_BIN_EXE_slub"));
    slub.current_dir(folder).env("XDG_CACHE_HOME", folder.join("cache")).args(arguments).assert()
}

fn stdout(folder: &Path, arguments: &[&str]) -> String {
    String::from_utf8(slub(folder, arguments).success().get_output().stdout.clone()).unwrap()
}

fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

#[test]
fn every_lesson_is_carried_and_listed() {
    let folder = TempDir::new().unwrap();
    let help = stdout(folder.path(), &["--help"]);
    let lessons = Vec::from_iter(fs::read_dir(checkout().join("docs/lessons")).unwrap());
    assert!(!lessons.is_empty());
    for lesson in lessons {
        let name = format!("lessons/{}", lesson.unwrap().file_name().display());
        assert!(help.contains(&name), "{help}");
        let in_checkout = stdout(checkout(), &["run", &format!("docs/{name}")]);
        assert_eq!(stdout(folder.path(), &["run", &name]), in_checkout);
    }
}

#[test]
fn the_default_trace_is_carried() {
    let folder = TempDir::new().unwrap();
    let arguments = ["replay", "--json", slub_tools::DEFAULT_TRACE];
    assert_eq!(stdout(folder.path(), &arguments), stdout(checkout(), &arguments));
}

#[test]
fn a_file_of_the_users_comes_before_a_carried_one() {
    let folder = TempDir::new().unwrap();
    fs::create_dir(folder.path().join("lessons")).unwrap();
    fs::write(folder.path().join(RACE), "# mine\n").unwrap();
    assert_eq!(stdout(folder.path(), &["run", RACE]), "# mine\n");
}

#[test]
fn a_file_that_is_nowhere_is_an_error() {
    let folder = TempDir::new().unwrap();
    let message = "error: cannot open lessons/0.slab: No such file or directory (os error 2)\n";
    slub(folder.path(), &["run", "lessons/0.slab"]).code(1).stderr(message);
}

#[test]
fn a_page_goes_in_the_current_folder() {
    let folder = TempDir::new().unwrap();
    stdout(folder.path(), &["view", RACE]);
    let page = fs::read_to_string(folder.path().join("5-tid-race.slab.html")).unwrap();
    assert_eq!(page, stdout(folder.path(), &["view", RACE, "-o", "-"]));
}
