//! Where things are in the checkout.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use slub_tools::subprocess;

/// The top of the checkout.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is a folder of the workspace")
}

/// The folder for everything that is built or fetched.
pub fn target_dir() -> PathBuf {
    static FOLDER: LazyLock<Option<PathBuf>> = LazyLock::new(cargos_target_dir);
    // A Cargo that cannot answer cannot build either, and says why when it is asked to.
    FOLDER.clone().unwrap_or_else(|| root().join("target"))
}

/// Variables and any of several configuration files can move it, so only Cargo knows.
fn cargos_target_dir() -> Option<PathBuf> {
    let metadata =
        subprocess::output(cargo().args(["metadata", "--no-deps", "--format-version=1"]));
    let metadata: serde_json::Value = serde_json::from_str(&metadata.ok()?).ok()?;
    metadata["target_directory"].as_str().map(PathBuf::from)
}

/// Cargo, run at the top of the checkout.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(root());
    // Otherwise rustup would obey the toolchain file of a dependency, which may name a nightly.
    cargo.envs(option_env!("RUSTUP_TOOLCHAIN").map(|name| ("RUSTUP_TOOLCHAIN", name)));
    cargo
}
