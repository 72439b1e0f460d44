//! One step of the suite: a title, and a command that must succeed.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use slub_tools::output;

use crate::workspace;

/// Cargo, with the words of `arguments`.
pub fn cargo(arguments: &str) -> Command {
    let mut cargo = workspace::cargo();
    cargo.args(arguments.split(' '));
    cargo
}

pub fn announce(title: &str) {
    output::note(format_args!("\n==> {title}"));
}

pub fn step(title: &str, mut command: Command) -> Result<()> {
    announce(title);
    let status = command.stdin(Stdio::null()).status();
    let status =
        status.with_context(|| format!("cannot run {}", command.get_program().display()))?;
    ensure!(status.success(), "this step failed: {title}");
    Ok(())
}
