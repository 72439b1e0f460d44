//! Both ways of installing `slub`, each followed by the main job far from the checkout.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

use slub_tests::outside::{cargo, snapshot};
use slub_tests::{output_of, repo, xtask};
use tempfile::TempDir;

/// Runs the binary as a new user would: in an empty folder, with an empty cache.
fn assert_works_anywhere(binary: &Path) {
    let (folder, cache) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let slub = |arguments: &str| {
        let mut slub = Command::new(binary);
        slub.current_dir(&folder).env("XDG_CACHE_HOME", cache.path()).args(arguments.split(' '));
        slub
    };
    let printed = output_of(&mut slub("qemu -smp 8"));
    for text in ["8 of 8 CPUs", "Replay of forks.trace.gz", "Every page came back"] {
        assert!(printed.contains(text), "no {text:?} in\n{printed}");
    }
    let hardened = output_of(&mut slub("torture --hardened --seconds 1"));
    assert!(hardened.contains("Every page came back"), "{hardened}");

    let lesson = "docs/lessons/1-fast-path.slab";
    assert_eq!(
        output_of(&mut slub(&format!("qemu --script {lesson}"))),
        output_of(xtask().args(["run", lesson]))
    );

    let crash = slub("qemu --crash page-fault").output().unwrap();
    let log = String::from_utf8(crash.stderr).unwrap();
    assert!(log.contains("write_to_null  (kernel/src/jobs/crash.rs:"), "{log}");
    assert_eq!(crash.status.code(), Some(1));

    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0, "it left files in the user's folder");
    assert!(
        fs::read_dir(cache.path().join("slub")).unwrap().count() >= 2,
        "a kernel is not cached"
    );
}

#[test]
#[ignore = "a long build; `cargo xtask test --all` runs it"]
fn installed_from_git_and_packed_it_works_with_the_source_deleted() {
    let (source, root) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let [repository, home, vendor, target] =
        ["slub.git", "home", "vendor", "target"].map(|name| source.path().join(name));
    snapshot(&repository);
    // Cargo keeps its clone in its home, so it gets a home that can be deleted.
    let config = output_of(cargo(&repo(""), "vendor --locked --respect-source-config").arg(vendor));
    fs::create_dir(&home).unwrap();
    fs::write(home.join("config.toml"), config).unwrap();

    let mut install = cargo(source.path(), "install slub-tools --git");
    install.arg(format!("file://{}", repository.display())).arg("--root").arg(root.path());
    // The kernels are built by a Cargo of their own, and so are optimised as ever.
    install.arg("--config=profile.release.opt-level=0");
    output_of(install.env("CARGO_HOME", home).env("CARGO_TARGET_DIR", target));
    source.close().unwrap();

    assert_archive_works(xtask().args(["dist", "--binary"]).arg(root.path().join("bin/slub")));
}

#[test]
#[ignore = "a long build; `cargo xtask test --long` runs it"]
fn a_releases_archive_works() {
    assert_archive_works(xtask().arg("dist"));
}

/// Unpacks the archive that `dist` writes, and tries its binary, manual and completions.
fn assert_archive_works(dist: &mut Command) {
    static ONE_ARCHIVE: Mutex<()> = Mutex::new(());
    let _turn = ONE_ARCHIVE.lock();
    let printed = output_of(dist);
    let (archive, prefix) = (Path::new(printed.trim_end()), TempDir::new().unwrap());
    assert!(archive.parent().unwrap().ends_with("dist"), "{printed}");
    let mut tar = Command::new("tar");
    output_of(tar.current_dir(&prefix).args(["--strip-components=1", "-xzf"]).arg(archive));
    // Nobody must take it for a release.
    fs::remove_file(archive).unwrap();

    let files = [
        ("man/man1/slub.1", "torture"),
        ("man/man1/slub-qemu.1", "smp"),
        ("bash-completion/completions/slub.bash", "--smp"),
        ("zsh/site-functions/_slub", "--smp"),
        ("fish/vendor_completions.d/slub.fish", "-l smp"),
        ("doc/slub/LICENSE-MIT", "Permission"),
    ];
    for (file, text) in files {
        let path = prefix.path().join("share").join(file);
        assert!(fs::read_to_string(path).expect(file).contains(text), "no {text:?} in {file}");
    }
    assert_works_anywhere(&prefix.path().join("bin/slub"));
}
