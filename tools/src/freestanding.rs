//! How Cargo is told to build for bare metal. The build script and xtask both follow this.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

/// A hosted target, which every toolchain for this machine has. The flags make it freestanding.
pub const TARGET: &str = "x86_64-unknown-linux-gnu";

/// The flags that every [`Recipe`] gives the compiler, besides the linker.
const RUSTFLAGS: [&str; 4] = [
    "-Crelocation-model=static",
    "-Cno-redzone=yes",
    FRAME_POINTERS,
    "-Ctarget-feature=+cmpxchg16b",
];
const FRAME_POINTERS: &str = "-Cforce-frame-pointers=yes";

/// Fails with the cure if this Rust cannot build for [`TARGET`], as on another kind of host.
pub fn check_toolchain() -> io::Result<()> {
    if library_dir(&["--target", TARGET])?.exists() {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "the kernel is built for {TARGET}, and this Rust, on {} {}, has no library for that; \
         use an x86-64 Linux host, or `rustup target add {TARGET}`",
        env::consts::ARCH,
        env::consts::OS
    )))
}

/// Rustup's toolchains have `rust-lld`. A distribution's may not, but then the system's linker is
/// there, since Rust needs it for every program.
fn linker_flags() -> [&'static str; 2] {
    if library_dir(&[]).is_ok_and(|folder| folder.with_file_name("bin").join("rust-lld").exists()) {
        ["-Clinker=rust-lld", "-Clinker-flavor=ld.lld"]
    } else {
        ["-Clinker=ld", "-Clinker-flavor=ld"]
    }
}

/// Where the compiler that Cargo runs would keep the standard library, given these arguments.
fn library_dir(arguments: &[&str]) -> io::Result<PathBuf> {
    let mut rustc = Command::new(env::var_os("RUSTC").unwrap_or_else(|| "rustc".into()));
    let output = rustc.args(["--print", "target-libdir"]).args(arguments).output()?;
    Ok(String::from_utf8_lossy(&output.stdout).trim_end().into())
}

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
    pub fn command(self, cargo: Command, subcommand: &str) -> Command {
        self.command_with(cargo, subcommand, &RUSTFLAGS)
    }

    /// As [`command`](Self::command), for code that is measured. Its backtraces are unreliable.
    pub fn command_without_frame_pointers(self, cargo: Command, subcommand: &str) -> Command {
        let flags = Vec::from_iter(RUSTFLAGS.into_iter().filter(|&flag| flag != FRAME_POINTERS));
        self.command_with(cargo, subcommand, &flags)
    }

    fn command_with(self, mut cargo: Command, subcommand: &str, flags: &[&str]) -> Command {
        cargo.args([subcommand, "--package", self.package, "--features", self.features]);
        cargo.args(["--profile", self.profile, "--target", TARGET]);
        cargo.env("CARGO_ENCODED_RUSTFLAGS", [&linker_flags(), flags].concat().join("\x1f"));
        cargo
    }

    /// Where the build leaves its ELF file.
    pub fn image(self, target_dir: &Path) -> PathBuf {
        target_dir.join(TARGET).join(self.profile).join(self.package)
    }
}
