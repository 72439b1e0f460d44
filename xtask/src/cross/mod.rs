//! Cargo for another target, or for the oldest Rust that the allocator supports.
//!
//! A toolchain of rustup's is used if it has the target. Otherwise Debian's compiler is unpacked,
//! and builds the standard library from its source.

mod debian;
mod rustup;

use std::process::Command;

use anyhow::Result;

/// `slub-alloc`'s `rust-version`.
pub const OLDEST_RUST: &str = "1.85";

/// Which compiler.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rust {
    /// The one that built xtask, or Debian's newest.
    Current,
    /// [`OLDEST_RUST`].
    Oldest,
}

/// How much of the standard library a build needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Library {
    /// `core` and `alloc`.
    Alloc,
    Std,
}

/// Cargo at the top of the checkout, with `subcommand` (such as `build`, `check` or `clippy`) and
/// `--target` given. It has `core` and `alloc`, and links with `rust-lld` on bare metal.
///
/// No rustflags are set, so the caller may add its own: `--config=target.TARGET.rustflags=[..]`
/// adds to those of `.cargo/config.toml`, and `CARGO_ENCODED_RUSTFLAGS` replaces them.
pub fn cargo(target: &str, subcommand: &str) -> Result<Command> {
    Rust::Current.cargo(target, Library::Alloc, subcommand)
}

impl Rust {
    /// As [`cargo`], with this compiler and `library`.
    pub fn cargo(self, target: &str, library: Library, subcommand: &str) -> Result<Command> {
        let mut cargo = match rustup::Toolchain::with_target(self, target) {
            Some(toolchain) => toolchain.cargo(subcommand),
            None => debian::cargo(self, target, library, subcommand)?,
        };
        cargo.args(["--target", target]);
        Ok(cargo)
    }
}
