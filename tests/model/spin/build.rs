//! Fetches the source of `SpinMutex`, from the version of `spin` that the allocator is built with.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use serde_json::Value;

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("Cargo did not set {name}"))
}

fn workspace_metadata() -> Value {
    let output = Command::new(variable("CARGO"))
        .args(["metadata", "--format-version=1", "--locked", "--filter-platform"])
        .arg(variable("TARGET"))
        .stderr(Stdio::inherit())
        .output()
        .expect("cannot run Cargo");
    assert!(output.status.success(), "`cargo metadata` failed");
    serde_json::from_slice(&output.stdout).expect("`cargo metadata` did not print JSON")
}

/// The first element of `list` whose `key` is `value`.
fn find<'a>(list: &'a Value, key: &str, value: &str) -> Option<&'a Value> {
    list.as_array()?.iter().find(|element| element[key] == value)
}

fn mutex_source(metadata: &Value) -> Option<PathBuf> {
    let packages = &metadata["packages"];
    let slub = find(packages, "name", "slub-alloc")?["id"].as_str()?;
    let dependencies = &find(&metadata["resolve"]["nodes"], "id", slub)?["deps"];
    let spin = find(dependencies, "name", "spin")?["pkg"].as_str()?;
    let manifest = find(packages, "id", spin)?["manifest_path"].as_str()?;
    Some(Path::new(manifest).with_file_name("src/mutex/spin.rs"))
}

fn main() {
    let path = mutex_source(&workspace_metadata()).expect("the allocator does not use `spin`");
    println!("cargo::rerun-if-changed=../../../Cargo.lock");
    println!("cargo::rerun-if-changed={}", path.display());
    println!("cargo::rustc-check-cfg=cfg(feature, values(any()))");

    let source = fs::read_to_string(&path).expect("cannot read the source of `spin`");
    // `include!` takes no inner doc comments, and the unit tests at the end are `spin`'s to run.
    let code = source.lines().skip_while(|line| line.starts_with("//!"));
    let lines: Vec<_> = code.take_while(|&line| line != "#[cfg(test)]").collect();
    let copy = Path::new(&variable("OUT_DIR")).join("mutex.rs");
    fs::write(copy, lines.join("\n")).expect("cannot write the copy");
}
