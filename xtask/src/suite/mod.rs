//! `cargo xtask test`: every check that a change must pass, cheapest first.

mod lints;
mod part;
mod quick;
mod step;
mod words32;

use std::process::{Command, Stdio};
use std::thread;
use std::time::Instant;

use anyhow::Result;
use slub_tools::freestanding::Variant;
use slub_tools::output;
use slub_tools::qemu::{self, Process};

use crate::checkout::Checkout;
use crate::kernel;
use part::Part;
use step::{cargo, own_binary, test, timed};

/// The least that builds what the last two parts of `--all` need.
const LATE_BUILDS: [&str; 4] = [
    part::BUILD_LINUX,
    "boot-linux -smp 1 --run /dev/null --allocator slub-sheaves",
    "boot-linux -smp 1 --run /dev/null --allocator linux",
    "targets",
];

/// How much to test.
#[derive(clap::Args)]
#[group(multiple = false)]
pub struct Args {
    /// Only the format, the workspace's lints, and the short tests on the host
    #[arg(long)]
    quick: bool,
    /// Also the long builds and large downloads: other targets and machines, installing, Linux, and the planted faults
    #[arg(long)]
    all: bool,
    /// Only what --all leaves out: the further builds of Linux, and a release's archive
    #[arg(long)]
    long: bool,
    /// Only this part of --all or --long
    #[arg(long, value_name = "PART")]
    only: Option<Part>,
}

pub fn run(Args { quick, all, long, only }: Args) -> Result<()> {
    let began = Instant::now();
    if let Some(part) = only {
        part.run()?;
    } else if quick {
        lints::workspace()?;
        test("the short tests on the host", quick::tests()?)?;
    } else if long {
        Part::LONG.into_iter().try_for_each(Part::run)?;
    } else if all {
        thread::spawn(build_meanwhile);
        usual_checks()?;
        Part::ALL.into_iter().try_for_each(Part::run)?;
    } else {
        usual_checks()?;
    }
    output::note(format_args!("\nEvery step passed, in {} s.", began.elapsed().as_secs()));
    Ok(())
}

/// Builds in the time that the other steps leave idle. What fails here fails again in its own step,
/// aloud.
fn build_meanwhile() -> Result<()> {
    for arguments in LATE_BUILDS {
        let mut build = Command::new("nice");
        build.args(["-n", "19"]).arg(own_binary()?).args(arguments.split(' '));
        build.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        Process::spawn(&mut build)?.wait(None)?;
    }
    Ok(())
}

fn usual_checks() -> Result<()> {
    lints::workspace()?;
    lints::other_builds()?;
    // Done here, these show their progress, and no test has to wait for another's build.
    timed("QEMU and the kernel", || {
        qemu::command(&Checkout)?;
        kernel::build(Variant::Plain)?;
        kernel::build_without_frame_pointers().map(drop)
    })?;
    test("host, model, doc and QEMU tests", cargo("test --workspace --no-fail-fast"))
}
