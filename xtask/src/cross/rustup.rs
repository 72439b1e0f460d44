//! The toolchains that are installed.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use slub_tools::subprocess::output;

use super::{OLDEST_RUST, Rust};
use crate::workspace;

/// An installed toolchain.
pub enum Toolchain {
    /// The one that built xtask.
    Own,
    /// One of rustup's, by its name.
    Named(String),
}

impl Toolchain {
    /// A toolchain of this version that has the standard library for `target`.
    pub fn with_target(rust: Rust, target: &str) -> Option<Self> {
        let candidates = match rust {
            Rust::Current => vec![Self::Own],
            Rust::Oldest => {
                let list = output(Command::new("rustup").args(["toolchain", "list"])).ok()?;
                oldest_names(&list).map(|name| Self::Named(name.to_owned())).collect()
            }
        };
        candidates.into_iter().find(|toolchain| {
            toolchain.path(&["target-libdir", "--target", target]).is_ok_and(|path| path.exists())
        })
    }

    pub fn cargo(&self, subcommand: &str) -> Command {
        let mut cargo = match self {
            Self::Own => workspace::cargo(),
            Self::Named(name) => rustup_run(name, "cargo"),
        };
        cargo.arg(subcommand);
        cargo
    }

    /// The folder of its `rust-lld`.
    pub fn linker_dir(&self) -> Result<PathBuf> {
        Ok(self.path(&["target-libdir"])?.with_file_name("bin"))
    }

    /// What `rustc --print` says to `request`.
    fn path(&self, request: &[&str]) -> Result<PathBuf> {
        let mut rustc = match self {
            Self::Own => Command::new(Path::new(env!("CARGO")).with_file_name("rustc")),
            Self::Named(name) => rustup_run(name, "rustc"),
        };
        Ok(output(rustc.arg("--print").args(request))?.trim_end().into())
    }
}

fn rustup_run(toolchain: &str, program: &str) -> Command {
    let mut rustup = Command::new("rustup");
    rustup.args(["run", toolchain, program]).current_dir(workspace::root());
    rustup
}

/// The releases of [`OLDEST_RUST`] in the output of `rustup toolchain list`.
fn oldest_names(list: &str) -> impl Iterator<Item = &str> {
    let names = list.lines().filter_map(|line| line.split(' ').next());
    names.filter(|name| {
        name.strip_prefix(OLDEST_RUST).is_some_and(|rest| rest.starts_with(['.', '-']))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_rust_is_found_with_or_without_a_patch_number() {
        let list = "stable-h (active, default)\n1.85-h\n1.850.0-h\n1.85.1-h (active)\n1.95.0-h\n";
        assert_eq!(Vec::from_iter(oldest_names(list)), ["1.85-h", "1.85.1-h"]);
    }
}
