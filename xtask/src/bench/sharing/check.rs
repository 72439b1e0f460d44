//! Checks the plugin, on this host's QEMU, against loads whose sharing is known.

use anyhow::{Result, ensure};
use lab::job::{COUNTING_CPUS, Job};
use slub_tools::qemu::Guest;
use slub_tools::qemu::machine::Machine;

use super::OUR_TICK;
use super::plugin::Plugin;
use super::symbols::Symbols;
use crate::bench::our_kernel::OurKernel;

/// The shared writes for 1,000 operations of each load in `kernel/src/jobs/counters.rs`: four ways to
/// increment a counter, and then objects that pass through the harness's ring.
const EXPECTED: [f64; 5] = [0.0, 1000.0, 1000.0, 1000.0, 0.0];

/// A sentence for the report, unless the plugin miscounts.
pub fn run(plugin: &Plugin) -> Result<String> {
    let machine = Machine { smp: Some(COUNTING_CPUS.into()), ..Machine::default() };
    let guest = Guest { machine, ..Guest::default() };
    let kernel = OurKernel::build()?;
    let tick = Symbols::of_our_kernel(&kernel)?.addresses(OUR_TICK)?;
    let run = |guest: &_| kernel.run(guest, &Job::Counters);
    let (_, rounds) = plugin.watch(guest, &tick, run)?;
    let found = rounds.map(|counted| counted.rate(counted.round.writes()));
    ensure!(
        found == EXPECTED,
        "the plugin miscounts with this QEMU: its check gives {found:?}, and not {EXPECTED:?}"
    );
    Ok(format!(
        "As a check, 1,000 increments of per-CPU counters give {} shared writes, and {} when the \
         counters are packed into one line. Handing objects to another CPU gives {}.",
        found[0], found[1], found[4]
    ))
}
