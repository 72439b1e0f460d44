//! The mode that counts writes to cache lines that CPUs share, in our kernel and in Linux alike.

mod check;
mod culprits;
mod plugin;
mod symbols;

use std::collections::BTreeMap;
use std::iter::zip;
use std::sync::Mutex;

use anyhow::{Context, Result};
use bench_report::{Contender, Figure, Quantity, Report};
use lab::bench::Effort;

use super::catalog::Case;
use super::kernels::{self, Kernel, Kernels};
use super::parallel;
use super::progress::Progress;
use super::selection::Selection;
use culprits::Culprits;
use plugin::Plugin;
use symbols::Symbols;

/// One round of the workload. Its count repeats from boot to boot.
const EFFORT: Effort = Effort { samples: 1, ticks: 0 };

/// The functions that a timer's tick runs. They share lines whatever the allocator, and the more
/// the longer a round takes, so they are not watched.
const LINUX_TICK: &[&str] =
    &["__common_interrupt", "__sysvec_apic_timer_interrupt", "sched_balance_softirq"];
const OUR_TICK: &[&str] = &["interrupts::reap_on_tick"];

/// One boot.
struct Run<'a> {
    contender: Contender,
    cpus: usize,
    case: &'a Case,
    /// The addresses of the kernel's tick.
    tick: Vec<u64>,
}

/// The counts, and the tables that say which code makes them on the most CPUs.
pub fn count(selection: &Selection) -> Result<Report> {
    let plugin = Plugin::build()?;
    let checked = check::run(&plugin)?;
    let kernels = Kernels::build(&selection.contenders)?;
    let runs = runs(selection, &kernels)?;

    let progress = Mutex::new(Progress::new(runs.len()));
    let results =
        parallel::map(&runs, parallel::guests(), |&Run { contender, cpus, case, ref tick }| {
            progress
                .lock()
                .expect("no step panics")
                .step(&format!("{contender}, {}", case.name), cpus);
            let guest = kernels::guest(&selection.machine(cpus), case)?;
            plugin.watch(guest, tick, |guest| kernels.run(contender, guest, case, EFFORT))
        })?;

    let (mut figure, mut culprits) = (Figure::new(Quantity::SharedWrites), BTreeMap::new());
    for (&Run { contender, cpus, case, .. }, (output, [counted])) in zip(&runs, &results) {
        figure.record(&case.name, contender, cpus, counted.rate(counted.round.writes()));
        if runs.iter().all(|other| other.contender != contender || other.cpus <= cpus) {
            let mut symbols = symbols(&kernels, contender)?;
            if let Kernel::Linux(linux) = kernels.of(contender) {
                symbols.add_module(linux, output).context("cannot name the module's code")?;
            }
            let found = culprits.entry(contender).or_insert_with(|| Culprits::new(contender, cpus));
            found.add(&case.name, counted, &symbols);
        }
    }
    let details = culprits.into_values().flat_map(Culprits::tables).collect();
    let setting = format!("In QEMU{}, {}.\n{checked}", selection.on_nodes(), kernels.beside()?);
    Ok(Report { setting, figures: vec![figure], details })
}

fn runs<'a>(selection: &'a Selection, kernels: &Kernels) -> Result<Vec<Run<'a>>> {
    let mut runs = Vec::new();
    for contender in kernels.contenders() {
        let tick = if contender.is_linux() { LINUX_TICK } else { OUR_TICK };
        let tick = symbols(kernels, contender)?.addresses(tick)?;
        for &cpus in &selection.cpu_counts {
            for case in selection.cases_for(contender, cpus) {
                runs.push(Run { contender, cpus, case, tick: tick.clone() });
            }
        }
    }
    Ok(runs)
}

fn symbols(kernels: &Kernels, contender: Contender) -> Result<Symbols> {
    match kernels.of(contender) {
        Kernel::Ours(ours) => Symbols::of_our_kernel(ours),
        Kernel::Linux(linux) => Symbols::of_linux(linux),
    }
}
