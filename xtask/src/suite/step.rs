//! One step of the suite: a title, work that must succeed, and the time that it took.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use slub_tools::output;

use crate::workspace;

/// Cargo, with the words of `arguments`.
pub fn cargo(arguments: &str) -> Command {
    let mut cargo = workspace::cargo();
    cargo.args(arguments.split(' '));
    cargo
}

/// This program, with the words of `arguments`.
pub fn xtask(arguments: &str) -> Result<Command> {
    let mut xtask = Command::new(own_binary()?);
    xtask.args(arguments.split(' '));
    Ok(xtask)
}

pub fn own_binary() -> Result<PathBuf> {
    std::env::current_exe().context("cannot find xtask's own binary")
}

pub fn timed(title: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
    output::note(format_args!("\n==> {title}"));
    let began = Instant::now();
    work().with_context(|| format!("this step failed: {title}"))?;
    output::note(format_args!("<== {title}: {} s", began.elapsed().as_secs()));
    Ok(())
}

pub fn run(mut command: Command) -> Result<()> {
    let name = command.get_program().display().to_string();
    let status = command.stdin(Stdio::null()).status().context(format!("cannot run {name}"))?;
    ensure!(status.success(), "{name} ended with {status}");
    Ok(())
}

/// A step that is one command.
pub fn step(title: &str, command: Command) -> Result<()> {
    timed(title, || run(command))
}

/// A step that runs tests, which may call this program.
pub fn test(title: &str, mut tests: Command) -> Result<()> {
    tests.env("SLUB_XTASK", own_binary()?);
    step(title, tests)
}
