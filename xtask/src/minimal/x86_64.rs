//! Builds and boots `ports/minimal`, the kernel with one CPU.

use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use slub_tools::freestanding::Recipe;
use slub_tools::qemu::{self, Process};

use crate::checkout::Checkout;
use crate::workspace;

pub const RECIPE: Recipe =
    Recipe { package: "minimal", profile: "kernel", features: "freestanding" };
const TIMEOUT: Duration = Duration::from_secs(60);
/// QEMU's status when the kernel ends well. A triple fault gives zero.
const SUCCESS: i32 = 33;

pub fn run() -> Result<()> {
    let mut qemu = qemu::command(&Checkout)?;
    let mut build = RECIPE.command(workspace::cargo(), "build");
    let built = build.arg("--quiet").status().context("cannot run Cargo")?;
    ensure!(built.success(), "the minimal kernel did not build");
    qemu.args(["-accel", "tcg", "-m", "16M", "-debugcon", "stdio", "-device", "isa-debug-exit"]);
    qemu.arg("-kernel").arg(RECIPE.image(&workspace::target_dir())).stdin(Stdio::null());
    let status = Process::spawn(&mut qemu)?.wait(Some(TIMEOUT))?;
    let status = status.context("the minimal kernel did not end in time")?;
    ensure!(status.code() == Some(SUCCESS), "the minimal kernel failed (QEMU's {status})");
    Ok(())
}
