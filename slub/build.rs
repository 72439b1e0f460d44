//! Tells the source how it is being built.
//!
//! - `slub_compact`: for size or for debugging. Nothing is then forced inline, which would add to the
//!   code, and without optimisation would add the stack frames together.
//! - `slub_for_size`: for size. Pages then go back to their zone one by one, and an address has one
//!   guess at its region, which is less code.
//! - `slub_old_rustc`: by a compiler before 1.95, which may lack jumps out of `asm!` and `cold_path`.
//!   The fast paths then take a few more instructions.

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
    let is_for_speed = env::var("OPT_LEVEL").is_ok_and(|level| ["1", "2", "3"].contains(&&*level));
    if !is_for_speed || env::var_os("CARGO_CFG_DEBUG_ASSERTIONS").is_some() {
        println!("cargo::rustc-cfg=slub_compact");
    }
    if env::var("OPT_LEVEL").is_ok_and(|level| ["s", "z"].contains(&&*level)) {
        println!("cargo::rustc-cfg=slub_for_size");
    }
    if minor_version().is_none_or(|minor| minor < 95) {
        println!("cargo::rustc-cfg=slub_old_rustc");
    }
}
