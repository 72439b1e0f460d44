//! `cargo xtask test`: every check that a change must pass, cheapest first.

mod lints;
mod quick;
mod step;

use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use slub_tools::freestanding::Variant;
use slub_tools::qemu;

use crate::checkout::Checkout;
use crate::kernel;
use step::{announce, cargo, step};

/// How much to test.
#[derive(clap::Args)]
pub struct Args {
    /// Only the format, the workspace's lints, and the short tests on the host
    #[arg(long, conflicts_with = "all")]
    quick: bool,
    /// Also the long builds: both ways of installing, and the planted faults
    #[arg(long)]
    all: bool,
}

pub fn run(Args { quick, all }: Args) -> Result<()> {
    let began = Instant::now();
    lints::workspace()?;
    if quick {
        test("the short tests on the host", quick::tests()?)?;
    } else {
        lints::other_builds()?;
        usual_tests()?;
    }
    if all {
        long_builds()?;
    }
    let what = if quick { "The quick checks" } else { "Everything" };
    eprintln!("\n{what} passed, in {} s.", began.elapsed().as_secs());
    Ok(())
}

fn usual_tests() -> Result<()> {
    // Done here, these show their progress, and no test has to wait for another's build.
    announce("QEMU and the kernel");
    qemu::command(&Checkout)?;
    kernel::build(Variant::Plain)?;
    test("host, model, doc and QEMU tests", cargo("test --workspace --no-fail-fast"))
}

fn long_builds() -> Result<()> {
    let install = "test --workspace --test install -- --ignored --test-threads 1";
    test("both ways of installing", cargo(install))?;
    let mut faults = Command::new(own_binary()?);
    faults.arg("faults");
    step("planted faults", faults)
}

fn test(title: &str, mut tests: Command) -> Result<()> {
    tests.env("SLUB_XTASK", own_binary()?);
    step(title, tests)
}

fn own_binary() -> Result<PathBuf> {
    std::env::current_exe().context("cannot find xtask's own binary")
}
