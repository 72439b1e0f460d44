//! Sets `cfg(slub_old_rustc)` for a compiler before 1.95, which lacks jumps out of `asm!` or
//! `cold_path`. The fast paths then take a few more instructions.

use std::env;
use std::process::Command;

/// The minor version whose features `rustc` is sure to have. A nightly may lack its own version's.
fn minor_version() -> Option<u32> {
    let output = Command::new(env::var_os("RUSTC")?).arg("--version").output().ok()?;
    let version = String::from_utf8(output.stdout).ok()?;
    let minor: u32 = version.split('.').nth(1)?.parse().ok()?;
    minor.checked_sub(u32::from(version.contains("-nightly") || version.contains("-dev")))
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if minor_version().is_none_or(|minor| minor < 95) {
        println!("cargo::rustc-cfg=slub_old_rustc");
    }
}
