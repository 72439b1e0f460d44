//! Debian's Rust, unpacked. It has a standard library for the host, and the source of it for
//! every other target.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use slub_tools::Installation;
use slub_tools::debian::{self, Bundle, Dependencies, Version};

use super::rustup::Toolchain;
use super::{Library, OLDEST_RUST, Rust};
use crate::checkout::Checkout;
use crate::workspace;

const PACKAGES: [&str; 5] =
    ["rustc-web", "cargo-web", "rust-web-clippy", "rust-web-src", "libstd-rust-web-dev"];

pub fn cargo(rust: Rust, target: &str, library: Library, subcommand: &str) -> Result<Command> {
    let root = unpack(rust).with_context(|| {
        let toolchain = if rust == Rust::Oldest { OLDEST_RUST } else { "stable" };
        format!("no compiler; `rustup toolchain install {toolchain} --target {target}` gives one")
    })?;
    let programs = root.join("usr/bin");
    // Cargo would look for `cargo-clippy` among rustup's programs first.
    let program = if subcommand == "clippy" { "cargo-clippy" } else { "cargo" };
    let mut cargo = Command::new(programs.join(program));
    cargo.current_dir(workspace::root()).arg(subcommand);
    for (variable, program) in [("CARGO", "cargo"), ("RUSTC", "rustc"), ("RUSTDOC", "rustdoc")] {
        cargo.env(variable, programs.join(program));
    }
    cargo.env("LD_LIBRARY_PATH", debian::library_path(&root)?);
    // Debian ships no `rust-lld`.
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = [Toolchain::Own.linker_dir()?].into_iter().chain(env::split_paths(&path));
    cargo.env("PATH", env::join_paths(folders)?);
    if !root.join("usr/lib/rustlib").join(target).exists() {
        cargo.env("RUSTC_BOOTSTRAP", "1").arg(match library {
            Library::Alloc => "-Zbuild-std=core,alloc",
            Library::Std => "-Zbuild-std=std",
        });
    }
    Ok(cargo)
}

fn unpack(rust: Rust) -> Result<PathBuf> {
    let (oldest_name, oldest_prefix) = (format!("rust-{OLDEST_RUST}"), format!("{OLDEST_RUST}."));
    let (name, version) = match rust {
        Rust::Current => ("rust", Version::Newest),
        Rust::Oldest => (&*oldest_name, Version::StartingWith(&oldest_prefix)),
    };
    Bundle { name, packages: &PACKAGES, version, dependencies: Dependencies::Missing }
        .unpack(&Checkout.cache_dir()?)
}
