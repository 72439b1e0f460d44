//! Builds the kernel.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::workspace;

/// A hosted target, which every toolchain for this machine has. The flags make it freestanding.
const TARGET: &str = "x86_64-unknown-linux-gnu";

const RUSTFLAGS: [&str; 6] = [
    "-Clinker=rust-lld",
    "-Clinker-flavor=ld.lld",
    "-Crelocation-model=static",
    "-Cno-redzone=yes",
    "-Cforce-frame-pointers=yes",
    "-Ctarget-feature=+cmpxchg16b",
];

/// Which kernel. A heap's hardening is part of its type, so it cannot be a boot option.
#[derive(Clone, Copy)]
pub enum Variant {
    Plain,
    Hardened,
}

impl Variant {
    fn profile_and_features(self) -> (&'static str, &'static str) {
        match self {
            Self::Plain => ("kernel", "freestanding"),
            Self::Hardened => ("hardened", "freestanding,hardened"),
        }
    }
}

/// `cargo build`, `cargo clippy` or the like, for the kernel.
pub fn cargo(subcommand: &str, variant: Variant) -> Command {
    let (profile, features) = variant.profile_and_features();
    freestanding(subcommand, "kernel", profile, features)
}

/// The same for any package that runs on bare metal.
pub fn freestanding(subcommand: &str, package: &str, profile: &str, features: &str) -> Command {
    let mut cargo = workspace::cargo();
    cargo.args([subcommand, "--package", package, "--features", features]);
    cargo.args(["--profile", profile, "--target", TARGET]);
    cargo.env("CARGO_ENCODED_RUSTFLAGS", RUSTFLAGS.join("\x1f"));
    cargo
}

/// Where such a package's ELF file is built.
pub fn image(package: &str, profile: &str) -> PathBuf {
    workspace::target_dir().join(TARGET).join(profile).join(package)
}

/// The kernel's ELF file, brought up to date.
pub fn build(variant: Variant) -> Result<PathBuf> {
    let (profile, _) = variant.profile_and_features();
    let image = image("kernel", profile);
    let mut build = cargo("build", variant);
    if image.exists() {
        build.arg("--quiet");
    }
    let status = build.stdin(Stdio::null()).status().context("cannot run Cargo")?;
    ensure!(status.success(), "the kernel did not build");
    Ok(image)
}
