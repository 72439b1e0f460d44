//! `slub qemu`.

use std::io;
use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use lab::job::{Crash, Job};

use super::apic::Apic;
use super::guest::Guest;
use crate::installation::Installation;

const CRASHES: [(&str, Crash); 7] = [
    ("panic", Crash::Panic),
    ("page-fault", Crash::PageFault),
    ("stack-overflow", Crash::StackOverflow),
    ("triple-fault", Crash::TripleFault),
    ("hang", Crash::Hang),
    ("leak", Crash::Leak),
    ("use-after-free", Crash::UseAfterFree),
];

/// The flags of the group `job` each choose what the kernel does.
#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    replay: super::replay::Args,
    /// Fragment memory until kmalloc fails, and show kvmalloc find 64 MiB in it
    #[arg(long, group = "job")]
    kvmalloc: bool,
    /// Print a slab script's transcript, on the machine that the script names
    #[arg(long, value_name = "FILE", group = "job")]
    script: Option<PathBuf>,
    /// Take commands in the live kernel, from a terminal or a pipe
    #[arg(long, group = "job")]
    shell: bool,
    /// Go wrong on purpose, to show how that is reported
    #[arg(long, value_name = "HOW", group = "job", value_parser = crash_parser())]
    crash: Option<Crash>,
    #[command(flatten)]
    guest: Guest,
    #[command(flatten)]
    apic: Apic,
}

fn crash_parser() -> impl TypedValueParser<Value = Crash> {
    PossibleValuesParser::new(CRASHES.map(|(name, _)| name))
        .map(|given| CRASHES.iter().find(|(name, _)| *name == given).expect("a possible value").1)
}

/// Boots the kernel with the job that `args` chooses.
pub fn run(args: Args, installation: &dyn Installation) -> Result<()> {
    if args.kvmalloc {
        return args.guest.run_with(args.apic, installation, &Job::Kvmalloc, &mut io::stdout());
    }
    if let Some(file) = args.script {
        return super::script::run(&file, args.guest, args.apic, installation);
    }
    if args.shell {
        return super::script::shell(args.guest, args.apic, installation);
    }
    if let Some(how) = args.crash {
        return args.guest.run_with(args.apic, installation, &Job::Crash(how), &mut io::stdout());
    }
    super::replay::run(args.replay, args.guest, args.apic, installation)
}
