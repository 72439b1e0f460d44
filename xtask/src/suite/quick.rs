//! Which tests `--quick` runs. A new test program is among them until it is listed as slow.

use std::collections::BTreeSet;
use std::process::Command;

use anyhow::Result;
use serde::Deserialize;

use super::step::cargo;
use crate::workspace;

/// The test programs that boot QEMU, start a browser or Cargo, or search for long.
const SLOW: [&str; 11] = [
    "adoption",
    "bench",
    "install",
    "linux",
    "model",
    "page",
    "ports",
    "properties",
    "qemu",
    "script",
    "traces",
];

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    targets: Vec<Target>,
}

#[derive(Deserialize)]
struct Target {
    name: String,
    kind: Vec<String>,
}

/// `cargo test` for the unit tests, and for each test program that is not slow.
pub fn tests() -> Result<Command> {
    let mut tests =
        cargo("test --workspace --exclude slub-model* --no-fail-fast --lib --bin xtask");
    for name in test_programs()?.iter().filter(|name| !SLOW.contains(&name.as_str())) {
        tests.args(["--test", name]);
    }
    Ok(tests)
}

fn test_programs() -> Result<BTreeSet<String>> {
    let Metadata { packages } = serde_json::from_value(workspace::metadata()?)?;
    let targets = packages.into_iter().flat_map(|package| package.targets);
    Ok(targets.filter(|target| target.kind == ["test"]).map(|target| target.name).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_slow_program_exists() {
        let programs = test_programs().unwrap();
        for name in SLOW {
            assert!(programs.contains(name), "no test program is called {name}");
        }
    }
}
