//! Refuses a host that xtask cannot work on, before the compiler would.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let [arch, os] = ["CARGO_CFG_TARGET_ARCH", "CARGO_CFG_TARGET_OS"]
        .map(|name| env::var(name).expect("Cargo sets it for a build script"));
    if (&*arch, &*os) != ("x86_64", "linux") {
        println!(
            "cargo::error=`cargo xtask` needs x86-64 Linux, and this is {arch} {os}. The commands \
             `run`, `replay` and `view` need no kernel: on a Unix, try \
             `cargo run --release -p slub-tools --no-default-features -- --help`"
        );
    }
}
