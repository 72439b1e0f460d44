//! `cargo xtask test`: every check that a change must pass, cheapest first.

mod lints;
mod quick;
mod step;
mod words32;

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};
use clap::ValueEnum;
use slub_tools::freestanding::Variant;
use slub_tools::output;
use slub_tools::qemu;

use crate::checkout::Checkout;
use crate::{kernel, minimal};
use step::{announce, cargo, step};

/// The least that builds it.
const BUILD_LINUX: &str = "boot-linux -smp 1 --run /dev/null";

/// How much to test.
#[derive(clap::Args)]
pub struct Args {
    /// Only the format, the workspace's lints, and the short tests on the host
    #[arg(long, conflicts_with = "all")]
    quick: bool,
    /// Also the long builds and large downloads: other targets and machines, installing, Linux, and the planted faults
    #[arg(long)]
    all: bool,
    /// Only this one of the parts that --all adds
    #[arg(long, value_name = "PART", conflicts_with_all = ["quick", "all"])]
    only: Option<Extra>,
}

/// What `--all` adds, in the order in which it runs.
#[derive(Clone, Copy, ValueEnum)]
enum Extra {
    /// The bounds on code, data and stack
    Footprint,
    /// The main job and the torture in x2APIC mode
    X2apic,
    /// The property tests with 32-bit words
    #[value(name = "32-bit")]
    Words32,
    /// `cargo xtask targets`
    Targets,
    /// The kernels for RISC-V and AArch64
    Ports,
    /// Both ways of installing
    Install,
    /// Linux on our allocator: its own tests of SLUB, and the mixed load
    Linux,
    /// `cargo xtask faults`
    Faults,
}

pub fn run(Args { quick, all, only }: Args) -> Result<()> {
    if let Some(extra) = only {
        return extra.run();
    }
    let began = Instant::now();
    let _early_build = all.then(build_linux_meanwhile).transpose()?;
    lints::workspace()?;
    if quick {
        test("the short tests on the host", quick::tests()?)?;
    } else {
        lints::other_builds()?;
        usual_tests()?;
    }
    if all {
        Extra::value_variants().iter().try_for_each(|extra| extra.run())?;
    }
    let what = if quick { "The quick checks" } else { "Everything" };
    output::note(format_args!("\n{what} passed, in {} s.", began.elapsed().as_secs()));
    Ok(())
}

/// Builds Linux in the time that the other steps leave idle. If it fails, so will its own step, aloud.
fn build_linux_meanwhile() -> Result<qemu::Process> {
    let mut build = Command::new("nice");
    build.args(["-n", "19"]).arg(own_binary()?).args(BUILD_LINUX.split(' '));
    qemu::Process::spawn(build.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()))
}

fn usual_tests() -> Result<()> {
    // Done here, these show their progress, and no test has to wait for another's build.
    announce("QEMU and the kernel");
    qemu::command(&Checkout)?;
    kernel::build(Variant::Plain)?;
    kernel::build_without_frame_pointers()?;
    test("host, model, doc and QEMU tests", cargo("test --workspace --no-fail-fast"))
}

impl Extra {
    fn run(self) -> Result<()> {
        match self {
            Self::Footprint => test(
                "the footprint",
                cargo("test --workspace --test bench -- --ignored footprint::"),
            ),
            Self::X2apic => {
                // Done here, the download shows its progress.
                step("a QEMU that has x2APIC", xtask("qemu --x2apic -smp 1 --shell")?)?;
                test("x2APIC mode", cargo("test --workspace --test qemu -- --ignored x2apic::"))
            }
            Self::Words32 => {
                announce("the property tests for i686");
                step("the property tests with 32-bit words", words32::properties()?)
            }
            Self::Targets => step("other targets, and the oldest Rust", xtask("targets")?),
            Self::Ports => {
                announce("clippy on the ports");
                minimal::lints()?;
                test("the ports", cargo("test --workspace --test ports -- --ignored"))
            }
            Self::Install => {
                let install = "test --workspace --test install -- --ignored --test-threads 1";
                test("both ways of installing", cargo(install))
            }
            Self::Linux => {
                // Done here, the build shows its progress.
                step("Linux on our allocator", xtask(BUILD_LINUX)?)?;
                test("the tests in Linux", cargo("test --workspace --test linux -- --ignored"))
            }
            Self::Faults => step("planted faults", xtask("faults")?),
        }
    }
}

/// This program, with the words of `arguments`.
fn xtask(arguments: &str) -> Result<Command> {
    let mut xtask = Command::new(own_binary()?);
    xtask.args(arguments.split(' '));
    Ok(xtask)
}

fn test(title: &str, mut tests: Command) -> Result<()> {
    tests.env("SLUB_XTASK", own_binary()?);
    step(title, tests)
}

fn own_binary() -> Result<PathBuf> {
    std::env::current_exe().context("cannot find xtask's own binary")
}
