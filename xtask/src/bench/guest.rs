//! The modes that boot a guest: ours and Linux in turn, on the same emulated computer.

use std::time::{Duration, Instant};

use anyhow::Result;
use lab::bench::Effort;
use slub_tools::qemu::machine::{Accel, Machine};

use super::contender::Contender;
use super::figure::{Figure, Outcome, Quantity};
use super::kernels::{self, Kernels};
use super::kvm;
use super::progress::Progress;
use super::selection::{Selection, in_turn};
use crate::host::cores;

/// How long a timed sample lasts.
const SAMPLE: Duration = Duration::from_millis(10);

/// How a mode reads the guests' clock.
struct Meter {
    accel: Accel,
    quantity: Quantity,
    effort: Effort,
    passes: usize,
    units_per_tick: f64,
}

pub fn count_instructions(selection: &Selection) -> Result<Outcome> {
    // Counts are the same in every boot, so one pass is enough.
    let effort = Effort { samples: 3, ticks: 0 };
    measure(
        selection,
        &Meter {
            accel: Accel::Icount,
            quantity: Quantity::Instructions,
            effort,
            passes: 1,
            units_per_tick: 1.0,
        },
    )
}

pub fn time(selection: &Selection) -> Result<Outcome> {
    let accel = selection.accel;
    if accel == Accel::Kvm {
        kvm::check()?;
    }
    let units_per_tick = nanoseconds_per_tick();
    let effort = Effort { samples: 3, ticks: (SAMPLE.as_nanos() as f64 / units_per_tick) as u32 };
    let passes = selection.passes;
    measure(
        selection,
        &Meter { accel, quantity: Quantity::GuestTime, effort, passes, units_per_tick },
    )
}

/// Without `-icount`, QEMU gives a guest the host's own time-stamp counter.
fn nanoseconds_per_tick() -> f64 {
    // SAFETY: every x86-64 processor has the instruction.
    let now = || (Instant::now(), unsafe { std::arch::x86_64::_rdtsc() });
    let start = now();
    std::thread::sleep(Duration::from_millis(100));
    let end = now();
    (end.0 - start.0).as_nanos() as f64 / (end.1 - start.1) as f64
}

fn measure(selection: &Selection, meter: &Meter) -> Result<Outcome> {
    let kernels = Kernels::build(&selection.contenders)?;
    let mut figure = Figure::new(meter.quantity);
    let mut boots = boots(&kernels.contenders, &selection.cpu_counts, meter.passes);
    boots.retain(|&(cpus, contender)| {
        let is_skipped = selection.is_usual() && selection.cases_for(contender, cpus).is_empty();
        if is_skipped {
            eprintln!(
                "warning: leaving out {contender} on {cpus} CPUs, which is too slow on {} cores; \
                 name a --workload to run it",
                cores()
            );
        }
        !is_skipped
    });
    let mut progress = Progress::new(boots.len());
    for (cpus, contender) in boots {
        progress.step(contender.name(), cpus);
        let machine = Machine { accel: meter.accel, ..selection.machine(cpus) };
        let guest = kernels::guest(&machine, &selection.cases)?;
        let cases = selection.cases_for(contender, cpus);
        let output = kernels.run(contender, &guest, &cases, meter.effort)?;
        let samples = kernels::samples(&output, cases.len(), meter.effort)?;
        let costs =
            Vec::from_iter(samples.iter().map(|(_, s)| s.cost(cpus) * meter.units_per_tick));
        for (case, pass) in cases.iter().zip(costs.chunks(meter.effort.samples as usize)) {
            figure.record_pass(&case.name, contender, cpus, pass);
        }
    }
    let with = if meter.accel == Accel::Kvm { " with KVM" } else { "" };
    let setting = format!("In QEMU{with}{}, {}.", selection.on_nodes(), kernels.beside()?);
    Ok(Outcome { setting, figures: vec![figure] })
}

/// The CPU count and the allocator of each boot, in order. No target depends on the baselines or on
/// more CPUs than the host has cores, and both are slow, so those get only one pass.
fn boots(contenders: &[Contender], cpu_counts: &[usize], passes: usize) -> Vec<(usize, Contender)> {
    let mut boots = Vec::new();
    for &cpus in cpu_counts {
        for pass in 0..if cpus > cores() { 1 } else { passes } {
            let is_due =
                |c: &Contender| pass == 0 || !matches!(c, Contender::Slab | Contender::Slob);
            boots.extend(
                in_turn(contenders, pass).filter(is_due).map(|contender| (cpus, contender)),
            );
        }
    }
    boots
}
