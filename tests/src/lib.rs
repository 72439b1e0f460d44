//! What the integration tests share: the repository's files, and its command line.

mod one_thread;
pub mod outside;
mod run;
pub mod transcripts;

use std::path::{Path, PathBuf};
use std::process::Command;

pub use run::{Run, output_of};

/// A path in the repository.
pub fn repo(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The text of a file in the repository.
pub fn read(path: &str) -> String {
    std::fs::read_to_string(repo(path))
        .unwrap_or_else(|error| panic!("cannot read {path}: {error}"))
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

#[cfg(test)]
mod tests {
    use super::*;

    /// Cargo finds none of these folders by itself, so one that is not listed would never run.
    #[test]
    fn every_test_program_is_listed_in_the_manifest() {
        let manifest = read("tests/Cargo.toml");
        let folders = std::fs::read_dir(repo("tests")).unwrap().map(Result::unwrap);
        let programs =
            Vec::from_iter(folders.filter(|entry| entry.path().join("main.rs").exists()));
        assert!(!programs.is_empty());
        for name in programs.iter().map(|folder| folder.file_name().into_string().unwrap()) {
            let entry = format!("\n[[test]]\nname = \"{name}\"\npath = \"{name}/main.rs\"\n");
            assert!(manifest.contains(&entry), "add this to tests/Cargo.toml:{entry}");
        }
    }
}
