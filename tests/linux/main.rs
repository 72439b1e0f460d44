//! Linux 6.12 on our allocator. The tests that boot it are ignored unless asked for, as
//! `cargo xtask test --all` does, because the first must build it.

mod beside_linux;
mod command;
mod edges;
mod loads;
mod reports;
mod stack;

use slub_tests::{Run, xtask};

/// `cargo xtask boot-linux` with `flags`.
fn boot(flags: &[&str]) -> Run {
    Run::of(xtask().arg("boot-linux").args(flags))
}

/// The same, running `script`.
fn run(flags: &[&str], script: &str) -> Run {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, script).unwrap();
    boot(&[flags, &["--run", file.path().to_str().unwrap()]].concat())
}
