//! What the integration tests share: the repository's files, and its command line.

pub mod outside;

use std::path::{Path, PathBuf};
use std::process::Command;

/// A path in the repository.
pub fn repo(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// `cargo xtask`, to be given its arguments.
///
/// `cargo xtask test` names its own binary in `SLUB_XTASK`, which spares each test a call to Cargo.
pub fn xtask() -> Command {
    let mut command = std::env::var_os("SLUB_XTASK").map(Command::new).unwrap_or_else(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["--quiet", "xtask"]);
        cargo
    });
    command.current_dir(repo(""));
    command
}

/// Compiles the porting guide's examples.
#[cfg(doctest)]
#[doc = include_str!("../../docs/porting.md")]
struct PortingGuide;
