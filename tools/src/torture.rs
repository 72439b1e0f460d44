//! `slub torture`.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::time::Duration;

use anyhow::Result;
use lab::job::Job;

use crate::installation::Installation;
use crate::qemu::{self, Apic, Guest};

/// How long, with what seed, and on what machine.
#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// How long to run
    #[arg(long, value_name = "N", default_value = "10", value_parser = qemu::seconds)]
    seconds: Duration,
    /// What the tasks' choices follow from [default: a new one, which is printed]
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
    #[command(flatten)]
    guest: Guest,
    #[command(flatten)]
    apic: Apic,
}

/// Boots the kernel, and has it torture its heap.
pub fn run(
    Args { seconds: length, seed, mut guest, apic }: Args,
    installation: &dyn Installation,
) -> Result<()> {
    let seed = seed.unwrap_or_else(|| RandomState::new().hash_one(()) >> 32);
    guest.busy_for = length;
    guest.run_with(apic, installation, &Job::Torture { length, seed }, &mut io::stdout())
}
