//! How Cargo is told to build for bare metal. The build script and xtask both follow this.

use std::path::{Path, PathBuf};
use std::process::Command;

/// A hosted target, which every toolchain for this machine has. The flags make it freestanding.
pub const TARGET: &str = "x86_64-unknown-linux-gnu";

/// The flags that [`Recipe::command`] gives the compiler.
pub const RUSTFLAGS: [&str; 6] = [
    "-Clinker=rust-lld",
    "-Clinker-flavor=ld.lld",
    "-Crelocation-model=static",
    "-Cno-redzone=yes",
    "-Cforce-frame-pointers=yes",
    "-Ctarget-feature=+cmpxchg16b",
];

/// Which kernel. A heap's hardening is part of its type, so it cannot be a boot option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variant {
    /// Without hardening.
    Plain,
    /// With every kind of hardening.
    Hardened,
}

impl Variant {
    /// Both of them.
    pub const ALL: [Self; 2] = [Self::Plain, Self::Hardened];

    /// How it is built.
    pub fn recipe(self) -> Recipe {
        let (profile, features) = match self {
            Self::Plain => ("kernel", "freestanding"),
            Self::Hardened => ("hardened", "freestanding,hardened"),
        };
        Recipe { package: "kernel", profile, features }
    }
}

/// One build of a package that runs on bare metal.
#[derive(Clone, Copy, Debug)]
pub struct Recipe {
    /// The package, and its binary.
    pub package: &'static str,
    /// A profile of the workspace.
    pub profile: &'static str,
    /// The package's features, with commas between them.
    pub features: &'static str,
}

impl Recipe {
    /// Makes `cargo` run `subcommand`, such as `build` or `clippy`, on the package.
    pub fn command(self, mut cargo: Command, subcommand: &str) -> Command {
        cargo.args([subcommand, "--package", self.package, "--features", self.features]);
        cargo.args(["--profile", self.profile, "--target", TARGET]);
        cargo.env("CARGO_ENCODED_RUSTFLAGS", RUSTFLAGS.join("\x1f"));
        cargo
    }

    /// Where the build leaves its ELF file.
    pub fn image(self, target_dir: &Path) -> PathBuf {
        target_dir.join(TARGET).join(self.profile).join(self.package)
    }
}
