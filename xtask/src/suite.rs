//! `cargo xtask test`: every check that a change must pass, cheapest first.

use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use slub_tools::freestanding::Variant;
use slub_tools::qemu;

use crate::checkout::Checkout;
use crate::{kernel, minimal, workspace};

fn cargo(args: &str) -> Command {
    let mut cargo = workspace::cargo();
    cargo.args(args.split(' '));
    cargo
}

fn deny_warnings(mut clippy: Command) -> Command {
    clippy.args(["--", "--deny", "warnings"]);
    clippy
}

fn step(title: &str, mut command: Command) -> Result<()> {
    eprintln!("\n==> {title}");
    let status = command.stdin(Stdio::null()).status().context("cannot run Cargo")?;
    ensure!(status.success(), "this step failed: {title}");
    Ok(())
}

pub fn run() -> Result<()> {
    let began = Instant::now();
    step("format", cargo("fmt --all --check"))?;
    step("clippy", deny_warnings(cargo("clippy --workspace --all-targets")))?;
    // The kernels link only with their own flags, so a workspace build leaves them out.
    step(
        "clippy on the kernel",
        deny_warnings(Variant::Plain.recipe().command(workspace::cargo(), "clippy")),
    )?;
    step(
        "clippy on the minimal kernel",
        deny_warnings(minimal::RECIPE.command(workspace::cargo(), "clippy")),
    )?;
    step("the allocator alone, without features", cargo("check --package slub-alloc"))?;

    let mut doc = cargo("doc --package slub-alloc --all-features --no-deps");
    doc.env("RUSTDOCFLAGS", "--deny warnings");
    step("documentation", doc)?;

    // Done here, these show their progress, and no test has to wait for another's build.
    eprintln!("\n==> QEMU and the kernel");
    qemu::command(&Checkout)?;
    kernel::build(Variant::Plain)?;

    let mut tests = cargo("test --workspace --no-fail-fast");
    tests.env("SLUB_XTASK", std::env::current_exe().context("cannot find xtask's own binary")?);
    step("host, model, doc and QEMU tests", tests)?;

    eprintln!("\nEverything passed, in {} s.", began.elapsed().as_secs());
    Ok(())
}
