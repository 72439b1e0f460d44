//! The mode that counts writes to cache lines that CPUs share, in our kernel and in Linux alike.

mod check;
mod culprits;
mod plugin;
mod symbols;

use anyhow::{Context, Result};
use lab::bench::Effort;

use super::figure::{Figure, Outcome, Quantity};
use super::kernels::{self, Kernels};
use super::progress::Progress;
use super::selection::Selection;
use super::table::Table;
use culprits::Culprits;
use plugin::Plugin;
use symbols::Symbols;

/// A guest's time is its count of instructions, so another sample would tell little more.
const EFFORT: Effort = Effort { samples: 1, ticks: 0 };

/// The functions that a timer's tick runs. They share lines whatever the allocator, and the more
/// the longer a round takes, so they are not watched.
const LINUX_TICK: &[&str] =
    &["__common_interrupt", "__sysvec_apic_timer_interrupt", "sched_balance_softirq"];
const OUR_TICK: &[&str] = &["interrupts::reap_on_tick"];

/// The counts, and the tables that say which code makes them on the most CPUs.
pub fn count(selection: &Selection) -> Result<(Outcome, Vec<Table>)> {
    let plugin = Plugin::build()?;
    let checked = check::run(&plugin)?;
    let kernels = Kernels::build(&selection.contenders)?;
    let (mut figure, mut tables) = (Figure::new(Quantity::SharedWrites), Vec::new());
    let mut progress = Progress::new(selection.cpu_counts.len() * kernels.contenders.len());
    for &contender in &kernels.contenders {
        let linux = kernels.linux(contender);
        let mut symbols = linux.map_or_else(Symbols::of_our_kernel, Symbols::of_linux)?;
        let tick = symbols.addresses(if linux.is_some() { LINUX_TICK } else { OUR_TICK })?;
        let mut culprits = None;
        for &cpus in &selection.cpu_counts {
            progress.step(contender.name(), cpus);
            let cases = selection.cases_for(contender, cpus);
            if cases.is_empty() {
                continue;
            }
            let guest = kernels::guest(&selection.machine(cpus), &selection.cases)?;
            let run = |guest: &_| kernels.run(contender, guest, &cases, EFFORT);
            let (output, rounds) = plugin.watch(guest, &tick, cases.len(), run)?;
            if let Some(linux) = linux {
                symbols.add_module(linux, &output).context("cannot name the module's code")?;
            }
            let culprits = culprits.insert(Culprits::new(contender, cpus));
            for (case, counted) in cases.iter().zip(&rounds) {
                figure.record(&case.name, contender, cpus, counted.rate(counted.round.writes()));
                culprits.add(&case.name, counted, &symbols);
            }
        }
        tables.extend(culprits.into_iter().flat_map(Culprits::tables));
    }
    let setting = format!("In QEMU{}, {}.\n{checked}", selection.on_nodes(), kernels.beside()?);
    Ok((Outcome { setting, figures: vec![figure] }, tables))
}
