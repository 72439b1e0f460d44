//! The modes that boot a guest: ours and Linux in turn, on the same emulated computer.

use std::collections::BTreeMap;
use std::iter::zip;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use lab::bench::Effort;
use slub_tools::qemu::Guest;
use slub_tools::qemu::machine::{Accel, Machine};

use super::contender::Contender;
use super::figure::{Figure, Outcome, Quantity};
use super::gate::Gate;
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
    thread::sleep(Duration::from_millis(100));
    let end = now();
    (end.0 - start.0).as_nanos() as f64 / (end.1 - start.1) as f64
}

fn measure(selection: &Selection, meter: &Meter) -> Result<Outcome> {
    let kernels = Kernels::build(&selection.contenders)?;
    let mut figure = Figure::new(meter.quantity);
    let passes = passes(selection, &kernels.contenders(), meter);
    let mut progress = Progress::new(passes.len());
    for Pass { cpus, contenders } in passes {
        progress.step(&Vec::from_iter(contenders.iter().map(|it| it.name())).join(" + "), cpus);
        let machine = Machine { accel: meter.accel, ..selection.machine(cpus) };
        let guest = kernels::guest(&machine, &selection.cases)?;
        let cases = |contender| selection.cases_for(contender, cpus);
        let run =
            |contender, guest: &_| kernels.run(contender, guest, &cases(contender), meter.effort);
        let outputs = match contenders[..] {
            [alone] => vec![run(alone, &guest)?],
            _ => alternate(selection, &contenders, &guest, run)?,
        };
        for (contender, output) in zip(contenders, outputs) {
            let cases = cases(contender);
            let samples = kernels::samples(&output, cases.len(), meter.effort)?;
            let costs =
                Vec::from_iter(samples.iter().map(|(_, s)| s.cost(cpus) * meter.units_per_tick));
            for (case, pass) in cases.iter().zip(costs.chunks(meter.effort.samples as usize)) {
                figure.record_pass(&case.name, contender, cpus, pass);
            }
        }
    }
    let with = if meter.accel == Accel::Kvm { " with KVM" } else { "" };
    let setting = format!("In QEMU{with}{}, {}.", selection.on_nodes(), kernels.beside()?);
    Ok(Outcome { setting, figures: vec![figure] })
}

/// Has `run` boot a `guest` for each contender, all at once, and returns what each printed. They
/// take turns at each workload while the others sleep, so that the host's drift meets them alike.
fn alternate(
    selection: &Selection,
    contenders: &[Contender],
    guest: &Guest,
    run: impl Fn(Contender, &Guest) -> Result<String> + Sync,
) -> Result<Vec<String>> {
    let (cpus, run) = (guest.machine.smp().cpus(), &run);
    thread::scope(|scope| {
        let gates = contenders.iter().map(|_| Gate::new()).collect::<Result<Vec<_>>>()?;
        let mut guests = BTreeMap::new();
        for (&contender, gate) in zip(contenders, gates) {
            let mut guest = guest.clone();
            guest.machine.raw.extend(gate.arguments());
            guests.insert(contender, (gate, scope.spawn(move || run(contender, &guest))));
        }
        let mut run_until = |contender, workloads| {
            let (gate, thread) = guests.get_mut(&contender).expect("each has a guest");
            gate.run_until(workloads, || thread.is_finished())
        };
        contenders.iter().try_for_each(|&contender| run_until(contender, 0))?;
        for (turn, case) in selection.cases.iter().enumerate() {
            for contender in in_turn(contenders, turn) {
                let cases = selection.cases_for(contender, cpus);
                if let Some(index) = cases.iter().position(|it| it.name == case.name) {
                    run_until(contender, index + 1)?;
                }
            }
        }
        let output = |contender| {
            let (_gate, thread) = guests.remove(contender).expect("each has a guest");
            thread.join().expect("running a guest does not panic")
        };
        contenders.iter().map(output).collect()
    })
}

/// Guests that are up at the same time.
struct Pass {
    cpus: usize,
    contenders: Vec<Contender>,
}

/// Every pass, in order. No target depends on the baselines or on more CPUs than the host has cores,
/// and both are slow, so those get only one. Guests alternate only where their times mean something.
fn passes(selection: &Selection, contenders: &[Contender], meter: &Meter) -> Vec<Pass> {
    let mut passes = Vec::new();
    for &cpus in &selection.cpu_counts {
        let mut due = contenders.to_vec();
        due.retain(|&contender| {
            let is_idle = selection.cases_for(contender, cpus).is_empty();
            if is_idle && selection.is_usual() {
                eprintln!(
                    "warning: leaving out {contender} on {cpus} CPUs, which is too slow on {} \
                     cores; name a --workload to run it",
                    cores()
                );
            }
            !is_idle
        });
        if !meter.quantity.is_time() || cpus > cores() {
            passes.extend(due.into_iter().map(|alone| Pass { cpus, contenders: vec![alone] }));
            continue;
        }
        for pass in 0..meter.passes {
            passes.push(Pass { cpus, contenders: in_turn(&due, pass).collect() });
            due.retain(|contender| !matches!(contender, Contender::Slab | Contender::Slob));
        }
    }
    passes.retain(|pass| !pass.contenders.is_empty());
    passes
}
