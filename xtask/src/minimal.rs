//! `cargo xtask minimal`: builds and boots the kernel of `docs/porting.md`.

use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::qemu::{self, Process, kernel};

const PROFILE: &str = "kernel";
const TIMEOUT: Duration = Duration::from_secs(60);
/// QEMU's status when the kernel ends well. A triple fault gives zero.
const SUCCESS: i32 = 33;

/// `cargo build`, `cargo clippy` or the like, for the minimal kernel.
pub fn cargo(subcommand: &str) -> Command {
    kernel::freestanding(subcommand, "minimal", PROFILE, "freestanding")
}

pub fn run() -> Result<()> {
    let built = cargo("build").arg("--quiet").status().context("cannot run Cargo")?;
    ensure!(built.success(), "the minimal kernel did not build");
    let mut qemu = qemu::command()?;
    qemu.args(["-accel", "tcg", "-m", "16M", "-debugcon", "stdio", "-device", "isa-debug-exit"]);
    qemu.arg("-kernel").arg(kernel::image("minimal", PROFILE)).stdin(Stdio::null());
    let status = Process::spawn(&mut qemu)?.wait(Some(TIMEOUT))?;
    let status = status.context("the minimal kernel did not end in time")?;
    ensure!(status.code() == Some(SUCCESS), "the minimal kernel failed (QEMU's {status})");
    Ok(())
}
