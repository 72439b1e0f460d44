//! Builds the kernel from the checkout.

use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use slub_tools::freestanding::Variant;

use crate::workspace;

/// The kernel's ELF file, brought up to date.
pub fn build(variant: Variant) -> Result<PathBuf> {
    let image = variant.recipe().image(&workspace::target_dir());
    let mut build = variant.recipe().command(workspace::cargo(), "build");
    if image.exists() {
        build.arg("--quiet");
    }
    let status = build.stdin(Stdio::null()).status().context("cannot run Cargo")?;
    ensure!(status.success(), "the kernel did not build");
    Ok(image)
}
