//! The modes that boot a guest: ours and Linux in turn, on the same emulated computer.

use std::iter::zip;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use bench_report::{Contender, Figure, Quantity, Report};
use lab::bench::{Effort, Sample};
use slub_tools::output;
use slub_tools::qemu::Guest;
use slub_tools::qemu::machine::{Accel, Machine};

use super::catalog::Case;
use super::gate::Gate;
use super::kernels::{self, Kernels};
use super::progress::Progress;
use super::selection::{Selection, in_turn};
use super::{kvm, parallel};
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

pub fn count_instructions(selection: &Selection) -> Result<Report> {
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

pub fn time(selection: &Selection) -> Result<Report> {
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

fn measure(selection: &Selection, meter: &Meter) -> Result<Report> {
    let kernels = Kernels::build(&selection.contenders)?;
    let passes = passes(selection, &kernels.contenders(), meter);
    let progress = Mutex::new(Progress::new(passes.len()));
    let at_once = if meter.quantity.is_time() { 1 } else { parallel::guests() };
    let outputs = parallel::map(&passes, at_once, |Pass { cpus, case, contenders }| {
        let names = Vec::from_iter(contenders.iter().map(|it| it.name())).join(" + ");
        progress.lock().expect("no step panics").step(&format!("{names}, {}", case.name), *cpus);
        let machine = Machine { accel: meter.accel, ..selection.machine(*cpus) };
        let guest = kernels::guest(&machine, case)?;
        let run = |contender, guest: &_| {
            let output = kernels.run(contender, guest, case, meter.effort)?;
            kernels::samples(&output, meter.effort.samples as usize)
        };
        match contenders[..] {
            [alone] => Ok(vec![run(alone, &guest)?]),
            _ => alternate(contenders, &guest, run),
        }
    })?;

    let mut figure = Figure::new(meter.quantity);
    for (Pass { cpus, case, contenders }, outputs) in zip(passes, outputs) {
        for (contender, samples) in zip(contenders, outputs) {
            let costs = Vec::from_iter(samples.iter().map(|s| s.cost(cpus) * meter.units_per_tick));
            figure.record_pass(&case.name, contender, cpus, &costs);
        }
    }
    figure.sort();
    let with = if meter.accel == Accel::Kvm { " with KVM" } else { "" };
    let setting = format!("In QEMU{with}{}, {}.", selection.on_nodes(), kernels.beside()?);
    Ok(Report { setting, figures: vec![figure], details: Vec::new() })
}

/// Has `run` boot a `guest` for each contender, all at once, and returns their samples. Each runs
/// the workload in its turn while the others sleep, so that the host's drift meets them alike.
fn alternate(
    contenders: &[Contender],
    guest: &Guest,
    run: impl Fn(Contender, &Guest) -> Result<Vec<Sample>> + Sync,
) -> Result<Vec<Vec<Sample>>> {
    let run = &run;
    thread::scope(|scope| {
        let mut gates = contenders.iter().map(|_| Gate::new()).collect::<Result<Vec<_>>>()?;
        let boots = Vec::from_iter(zip(contenders, &gates).map(|(&contender, gate)| {
            let mut guest = guest.clone();
            guest.machine.raw.extend(gate.arguments());
            scope.spawn(move || run(contender, &guest))
        }));
        for (gate, boot) in zip(&mut gates, &boots) {
            gate.await_guest(|| boot.is_finished())?;
        }
        for (gate, boot) in zip(&mut gates, &boots) {
            gate.let_through(|| boot.is_finished())?;
        }
        boots.into_iter().map(|boot| boot.join().expect("running a guest does not panic")).collect()
    })
}

/// Guests that are up at the same time, to run one workload.
struct Pass<'a> {
    cpus: usize,
    case: &'a Case,
    contenders: Vec<Contender>,
}

/// Every pass, in order. The baselines are slow, and so are more CPUs than the host has cores, so
/// those get only one. Guests alternate only where their times mean something.
fn passes<'a>(selection: &'a Selection, contenders: &[Contender], meter: &Meter) -> Vec<Pass<'a>> {
    let mut passes = Vec::new();
    for &cpus in &selection.cpu_counts {
        let mut due = contenders.to_vec();
        due.retain(|&contender| {
            let is_idle = selection.cases_for(contender, cpus).is_empty();
            if is_idle && selection.is_usual() {
                output::note(format_args!(
                    "warning: leaving out {contender} on {cpus} CPUs, which is too slow on {} \
                     cores; name a --workload to run it",
                    cores()
                ));
            }
            !is_idle
        });
        let is_paired = meter.quantity.is_time() && cpus <= cores();
        for pass in 0..if is_paired { meter.passes } else { 1 } {
            for (turn, case) in selection.cases.iter().enumerate() {
                let runs = |&contender: &_| selection.runs(contender, case, cpus);
                let order = Vec::from_iter(in_turn(&due, pass + turn).filter(runs));
                let groups = order.chunks(if is_paired { usize::MAX } else { 1 });
                passes.extend(groups.map(|group| Pass { cpus, case, contenders: group.into() }));
            }
            due.retain(|contender| !matches!(contender, Contender::Slab | Contender::Slob));
        }
    }
    passes
}
