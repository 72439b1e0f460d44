//! xtask on hosts that differ from the usual one.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use slub_tests::outside::cargo;
use slub_tests::{Run, output_of, repo};

/// The compiler of a distribution that ships no `rust-lld`.
const RUSTC_WITHOUT_LLD: &str = r#"#!/bin/sh
case "$*" in
    *rust-lld*) echo 'linker `rust-lld` not found' >&2; exit 1 ;;
    '--print target-libdir') echo "$0/lib" ;;
    *) exec rustc "$@" ;;
esac
"#;

/// xtask's own binary, so that Cargo's variables reach only the builds that it starts.
fn xtask_binary() -> PathBuf {
    std::env::var_os("SLUB_XTASK").map(PathBuf::from).unwrap_or_else(|| {
        let built = output_of(&mut cargo(&repo(""), "build -r -p xtask --message-format=json"));
        let messages = serde_json::Deserializer::from_str(&built).into_iter::<serde_json::Value>();
        messages.filter_map(|it| Some(it.ok()?["executable"].as_str()?.into())).last().unwrap()
    })
}

/// xtask with Cargo's `build.target-dir` set to `folder`.
fn xtask_building_in(folder: &Path) -> Command {
    let mut xtask = Command::new(xtask_binary());
    xtask.current_dir(repo("")).env_remove("CARGO_TARGET_DIR");
    xtask.env("CARGO_BUILD_TARGET_DIR", folder);
    xtask
}

#[test]
fn a_page_goes_under_cargos_target_dir() {
    let folder = tempfile::tempdir().unwrap();
    output_of(xtask_building_in(folder.path()).args(["view", "docs/lessons/5-tid-race.slab"]));
    assert!(folder.path().join("view/5-tid-race.slab.html").exists());
}

#[test]
fn a_kernel_builds_and_boots_without_rust_lld_and_in_cargos_target_dir() {
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let (folder, packages) = (scratch.join("without-lld"), scratch.with_file_name("debian"));
    let rustc = folder.join("rustc");
    if !rustc.exists() {
        [&folder, &packages].map(fs::create_dir_all).into_iter().for_each(Result::unwrap);
        symlink(packages, folder.join("debian")).unwrap();
        fs::write(&rustc, RUSTC_WITHOUT_LLD).unwrap();
        fs::set_permissions(&rustc, Permissions::from_mode(0o755)).unwrap();
    }
    output_of(xtask_building_in(&folder).env("RUSTC", rustc).arg("minimal"));
    assert!(folder.join("x86_64-unknown-linux-gnu/kernel/minimal").exists());
}

#[test]
fn another_kind_of_host_is_refused_by_the_build_script() {
    let folder = tempfile::tempdir().unwrap();
    let script = folder.path().join("script");
    let mut rustc = Command::new("rustc");
    output_of(rustc.args(["--edition=2024", "-o"]).arg(&script).arg(repo("xtask/build.rs")));
    let hosts = [("x86_64", "linux", false), ("aarch64", "linux", true), ("x86_64", "macos", true)];
    for (arch, os, is_refused) in hosts {
        let variables = [("CARGO_CFG_TARGET_ARCH", arch), ("CARGO_CFG_TARGET_OS", os)];
        let printed = Run::of(Command::new(&script).envs(variables)).success();
        assert_eq!(printed.contains("cargo::error=`cargo xtask` needs x86-64 Linux"), is_refused);
    }
}
