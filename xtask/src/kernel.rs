//! Builds the kernel from the checkout.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use slub_tools::freestanding::{Recipe, Variant};

use crate::workspace;

/// The kernel's ELF file, brought up to date.
pub fn build(variant: Variant) -> Result<PathBuf> {
    let recipe = variant.recipe();
    run(recipe, recipe.command(workspace::cargo(), "build"))
}

/// The plain one without frame pointers, as the benchmark's Linux is. Its backtraces are unreliable.
pub fn build_without_frame_pointers() -> Result<PathBuf> {
    let recipe = Recipe { profile: "frameless", ..Variant::Plain.recipe() };
    run(recipe, recipe.command_without_frame_pointers(workspace::cargo(), "build"))
}

fn run(recipe: Recipe, mut build: Command) -> Result<PathBuf> {
    let image = recipe.image(&workspace::target_dir());
    if image.exists() {
        build.arg("--quiet");
    }
    let status = build.stdin(Stdio::null()).status().context("cannot run Cargo")?;
    ensure!(status.success(), "the kernel did not build");
    Ok(image)
}
