//! Where things are in the checkout.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use serde_json::Value;
use slub_tools::subprocess;

/// The top of the checkout.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is a folder of the workspace")
}

/// The folder for everything that is built or fetched.
pub fn target_dir() -> PathBuf {
    // Variables and any of several configuration files can move it, so only Cargo knows.
    static FOLDER: LazyLock<Option<PathBuf>> =
        LazyLock::new(|| metadata().ok()?["target_directory"].as_str().map(PathBuf::from));
    // A Cargo that cannot answer cannot build either, and says why when it is asked to.
    FOLDER.clone().unwrap_or_else(|| root().join("target"))
}

/// What `cargo metadata` says of the workspace's own packages.
pub fn metadata() -> Result<Value> {
    let text = subprocess::output(cargo().args(["metadata", "--no-deps", "--format-version=1"]))?;
    Ok(serde_json::from_str(&text)?)
}

/// Has a `cargo test` that names one test program build it, and gives its path.
pub fn test_program(cargo_test: &mut Command) -> Result<PathBuf> {
    cargo_test.args(["--no-run", "--message-format=json-render-diagnostics"]);
    let messages = subprocess::output(cargo_test)?;
    let program =
        |line| Some(serde_json::from_str::<Value>(line).ok()?["executable"].as_str()?.into());
    messages.lines().find_map(program).context("Cargo built no test program")
}

/// Cargo, run at the top of the checkout.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(root());
    // Otherwise rustup would obey the toolchain file of a dependency, which may name a nightly.
    cargo.envs(option_env!("RUSTUP_TOOLCHAIN").map(|name| ("RUSTUP_TOOLCHAIN", name)));
    cargo
}
