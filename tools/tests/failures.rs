//! The `slub` binary on a machine that fails it: full disks, closed pipes and missing programs.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use tempfile::TempDir;

const SLUB: &str = env!("CARGO_BIN_EXE_slub");
const VIEW: &str = "view lessons/5-tid-race.slab -o page.html";
const EXPORT_FORKS: &str = "replay traces/forks.trace.gz --export out";
const EXPORT_WEB: &str = "replay traces/web.trace.gz --export out";

fn slub(folder: &TempDir, arguments: &str) -> Command {
    let mut slub = Command::new(SLUB);
    slub.current_dir(folder).env("XDG_CACHE_HOME", folder.path()).args(arguments.split(' '));
    slub
}

#[track_caller]
fn succeed(folder: &TempDir, arguments: &str) {
    let output = slub(folder, arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

/// Runs with room for only small files. A larger write fails, or else kills the process.
fn cramped(folder: &TempDir, arguments: &str, is_killed: bool) -> Output {
    let trap = if is_killed { "" } else { "trap '' XFSZ;" };
    let script = format!("{trap} ulimit -c 0; ulimit -f 32; exec \"$0\" {arguments}");
    let output =
        Command::new("sh").args(["-c", &script, SLUB]).current_dir(folder).output().unwrap();
    assert_eq!(output.status.code(), (!is_killed).then_some(1), "{output:?}");
    output
}

/// Every file below `folder` with its bytes, by its path from there.
fn contents(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = PathBuf::from(entry.file_name());
        if entry.path().is_dir() {
            let inner = contents(&entry.path()).into_iter();
            files.extend(inner.map(|(path, bytes)| (name.join(path), bytes)));
        } else {
            files.push((name, fs::read(entry.path()).unwrap()));
        }
    }
    files.sort();
    files
}

fn full() -> Stdio {
    File::options().write(true).open("/dev/full").unwrap().into()
}

fn closed() -> Stdio {
    std::io::pipe().unwrap().1.into()
}

#[test]
fn a_page_that_cannot_be_written_leaves_the_earlier_one() {
    let folder = TempDir::new().unwrap();
    let page = folder.path().join("page.html");
    fs::write(&page, "earlier").unwrap();
    let message = String::from_utf8(cramped(&folder, VIEW, false).stderr).unwrap();
    assert!(message.contains("cannot write page.html: File too large"), "{message}");
    assert_eq!(contents(folder.path()), [("page.html".into(), b"earlier".to_vec())]);
    cramped(&folder, VIEW, true);
    assert_eq!(fs::read_to_string(&page).unwrap(), "earlier");
}

#[test]
fn a_page_goes_through_a_link_and_keeps_its_permissions() {
    let folder = TempDir::new().unwrap();
    let real = folder.path().join("real.html");
    symlink("real.html", folder.path().join("page.html")).unwrap();
    succeed(&folder, VIEW);
    let page = fs::read(&real).unwrap();
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    fs::write(folder.path().join("usual"), "").unwrap();
    assert_eq!(mode(&real), mode(&folder.path().join("usual")));

    fs::write(&real, "earlier").unwrap();
    fs::set_permissions(&real, Permissions::from_mode(0o662)).unwrap();
    succeed(&folder, VIEW);
    assert!(fs::read(&real).unwrap() == page && folder.path().join("page.html").is_symlink());
    assert_eq!(mode(&real), 0o662);

    let piped = slub(&folder, &VIEW.replace("page.html", "/dev/stdout")).output().unwrap();
    assert!(piped.stdout.starts_with(&page));
}

#[test]
fn an_export_that_fails_or_is_killed_leaves_the_earlier_one_and_blocks_no_later_one() {
    let [folder, fresh] = [(); 2].map(|()| TempDir::new().unwrap());
    let out = folder.path().join("out");
    succeed(&folder, EXPORT_FORKS);
    let earlier = contents(&out);
    cramped(&folder, EXPORT_WEB, false);
    assert!(contents(&out) == earlier);

    cramped(&folder, EXPORT_WEB, true);
    let mut left = contents(&out);
    left.retain(|(path, _)| !path.starts_with(".slub-export.draft"));
    assert!(left == earlier);

    succeed(&folder, EXPORT_WEB);
    succeed(&fresh, EXPORT_WEB);
    assert!(contents(&out) == contents(&fresh.path().join("out")));
}

#[test]
fn a_warning_or_an_error_that_cannot_be_printed_changes_no_result() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("warns"), "kmalloc: call_site=f ptr=1 bytes_req=8\n").unwrap();
    let usual = slub(&folder, "replay warns").output().unwrap();
    assert!(usual.stderr.starts_with(b"warning"));
    for stderr in [full, closed] {
        let run = slub(&folder, "replay warns").stderr(stderr()).output().unwrap();
        assert_eq!((run.status.code(), &run.stdout), (Some(0), &usual.stdout));
        assert_eq!(slub(&folder, "replay none").stderr(stderr()).status().unwrap().code(), Some(1));
    }
}

#[test]
fn a_full_standard_output_is_an_error_and_a_closed_one_is_not() {
    let folder = TempDir::new().unwrap();
    let to_stdout = VIEW.replace("page.html", "-");
    for command in [VIEW, &to_stdout, "run lessons/5-tid-race.slab", "replay traces/web.trace.gz"] {
        let run = slub(&folder, command).stdout(full()).output().unwrap();
        assert_eq!(run.status.code(), Some(1), "{command}");
        assert!(String::from_utf8_lossy(&run.stderr).contains("No space left"), "{run:?}");
        let run = slub(&folder, command).stdout(closed()).output().unwrap();
        assert!(run.status.success() && run.stderr.is_empty(), "{run:?}");
    }
}

#[test]
fn a_missing_qemu_is_reported_before_the_kernel_is_sought() {
    let folder = TempDir::new().unwrap();
    for command in ["qemu", "torture"] {
        let run = slub(&folder, command).env("PATH", folder.path()).output().unwrap();
        let message = String::from_utf8(run.stderr).unwrap();
        assert!(message.contains("qemu-system-x86_64 is not on PATH"), "{message}");
        assert_eq!(contents(folder.path()), []);
    }
}

#[test]
fn a_heap_that_the_host_cannot_hold_gives_no_figures() {
    let folder = TempDir::new().unwrap();
    let script = "ulimit -v 900000; exec \"$0\" replay traces/web.trace.gz slab_min_order=10";
    let run = Command::new("sh").args(["-c", script, SLUB]).current_dir(&folder).output().unwrap();
    assert_eq!((run.status.code(), run.stdout.len()), (Some(1), 0), "{run:?}");
    assert!(String::from_utf8_lossy(&run.stderr).contains("too little memory"), "{run:?}");
}
