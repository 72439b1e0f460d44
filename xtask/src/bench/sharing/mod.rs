//! The mode that counts writes to cache lines that CPUs share, in our kernel and in Linux alike.

mod check;
mod culprits;
mod parallel;
mod plugin;
mod symbols;

use std::iter::zip;
use std::sync::Mutex;

use anyhow::{Context, Result};
use lab::bench::Effort;

use super::catalog::Case;
use super::contender::Contender;
use super::figure::{Figure, Outcome, Quantity};
use super::kernels::{self, Kernel, Kernels};
use super::progress::Progress;
use super::selection::Selection;
use super::table::Table;
use crate::host::cores;
use culprits::Culprits;
use plugin::Plugin;
use symbols::Symbols;

/// One round of each workload. Our counts repeat exactly, and Linux's nearly.
const EFFORT: Effort = Effort { samples: 1, ticks: 0 };

/// The functions that a timer's tick runs. They share lines whatever the allocator, and the more
/// the longer a round takes, so they are not watched.
const LINUX_TICK: &[&str] =
    &["__common_interrupt", "__sysvec_apic_timer_interrupt", "sched_balance_softirq"];
const OUR_TICK: &[&str] = &["interrupts::reap_on_tick"];

/// The most guests that run at once. Each may use a gigabyte or two.
const MOST_GUESTS: usize = 6;

/// One boot.
struct Run<'a> {
    contender: Contender,
    cpus: usize,
    cases: Vec<&'a Case>,
    /// The addresses of the kernel's tick.
    tick: Vec<u64>,
}

/// The counts, and the tables that say which code makes them on the most CPUs.
pub fn count(selection: &Selection) -> Result<(Outcome, Vec<Table>)> {
    let plugin = Plugin::build()?;
    let checked = check::run(&plugin)?;
    let kernels = Kernels::build(&selection.contenders)?;
    let runs = runs(selection, &kernels)?;

    // No count depends on the host's timing, so guests run side by side.
    let progress = Mutex::new(Progress::new(runs.len()));
    let results = parallel::map(&runs, cores().min(MOST_GUESTS), |run| {
        progress.lock().expect("no step panics").step(run.contender.name(), run.cpus);
        let guest = kernels::guest(&selection.machine(run.cpus), &selection.cases)?;
        let boot = |guest: &_| kernels.run(run.contender, guest, &run.cases, EFFORT);
        plugin.watch(guest, &run.tick, run.cases.len(), boot)
    })?;

    let (mut figure, mut tables) = (Figure::new(Quantity::SharedWrites), Vec::new());
    for (Run { contender, cpus, cases, .. }, (output, rounds)) in zip(&runs, &results) {
        for (case, counted) in zip(cases, rounds) {
            figure.record(&case.name, *contender, *cpus, counted.rate(counted.round.writes()));
        }
        if runs.iter().all(|other| other.contender != *contender || other.cpus <= *cpus) {
            let mut symbols = symbols(&kernels, *contender)?;
            if let Kernel::Linux(linux) = kernels.of(*contender) {
                symbols.add_module(linux, output).context("cannot name the module's code")?;
            }
            let mut culprits = Culprits::new(*contender, *cpus);
            zip(cases, rounds).for_each(|(case, it)| culprits.add(&case.name, it, &symbols));
            tables.extend(culprits.tables());
        }
    }
    let setting = format!("In QEMU{}, {}.\n{checked}", selection.on_nodes(), kernels.beside()?);
    Ok((Outcome { setting, figures: vec![figure] }, tables))
}

fn runs<'a>(selection: &'a Selection, kernels: &Kernels) -> Result<Vec<Run<'a>>> {
    let mut runs = Vec::new();
    for contender in kernels.contenders() {
        let tick = if contender.in_linux().is_some() { LINUX_TICK } else { OUR_TICK };
        let tick = symbols(kernels, contender)?.addresses(tick)?;
        for &cpus in &selection.cpu_counts {
            let cases = selection.cases_for(contender, cpus);
            runs.push(Run { contender, cpus, cases, tick: tick.clone() });
        }
    }
    runs.retain(|run| !run.cases.is_empty());
    Ok(runs)
}

fn symbols(kernels: &Kernels, contender: Contender) -> Result<Symbols> {
    match kernels.of(contender) {
        Kernel::Ours(ours) => Symbols::of_our_kernel(ours),
        Kernel::Linux(linux) => Symbols::of_linux(linux),
    }
}
