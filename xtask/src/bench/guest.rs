//! The modes that boot a guest: ours and Linux in turn, on the same emulated computer.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lab::bench::{Effort, Plan, Sample};
use lab::job::{Job, Setup};
use slub_tools::qemu::machine::{Accel, Machine};
use slub_tools::qemu::{Guest, Mebibytes};

use super::catalog::Case;
use super::contender::Contender;
use super::figure::{Figure, Outcome, Quantity};
use super::linux::Linux;
use super::progress::Progress;
use super::selection::{Selection, in_turn};
use crate::checkout::Checkout;
use crate::host::cores;
use crate::linux::TIMEOUT;

/// How long a timed sample lasts.
const SAMPLE: Duration = Duration::from_millis(10);
/// What a guest needs for itself and the plan, in MiB.
const GUEST_MEMORY: u64 = 256;
/// How much memory QEMU always puts below 4 GiB, in MiB.
const LOW_MEMORY: u64 = 3072;

/// Our kernel, with `arena` MiB for the allocator under test. Linux gets the same machine.
fn guest(machine: Machine, arena: u64) -> Guest {
    // An arena that does not fit below the hole under 4 GiB must fit above it.
    let rest =
        if arena + GUEST_MEMORY < LOW_MEMORY { GUEST_MEMORY } else { LOW_MEMORY + GUEST_MEMORY };
    Guest {
        machine: Machine { memory: Some(Mebibytes(arena + rest)), ..machine },
        setup: Setup { spare_bytes: arena << 20 },
        timeout: Some(TIMEOUT),
        ..Guest::default()
    }
}

fn run_ours(guest: &Guest, plan: &Plan) -> Result<String> {
    let mut output = Vec::new();
    guest.run(&Checkout, &Job::Bench(plan.clone()), &mut output)?;
    Ok(String::from_utf8(output)?)
}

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
    let units_per_tick = nanoseconds_per_tick();
    let effort = Effort { samples: 3, ticks: (SAMPLE.as_nanos() as f64 / units_per_tick) as u32 };
    let passes = selection.passes;
    measure(
        selection,
        &Meter { accel: Accel::Tcg, quantity: Quantity::GuestTime, effort, passes, units_per_tick },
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
    let mut contenders = selection.contenders.clone();
    let mut kernels = BTreeMap::new();
    for (contender, (flavour, allocator)) in contenders.iter().filter_map(|&c| Some((c, c.in_linux()?))) {
        match Linux::build(flavour, allocator) {
            Ok(linux) => _ = kernels.insert(contender, linux),
            Err(why) if kernels.is_empty() => {
                eprintln!("warning: measuring without Linux: {why:#}");
                break;
            }
            Err(why) => return Err(why),
        }
    }
    contenders
        .retain(|contender| contender.in_linux().is_none() || kernels.contains_key(contender));

    let mut figure = Figure::new(meter.quantity);
    let mut boots = boots(&contenders, &selection.cpu_counts, meter.passes);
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
        let arena = selection.cases.iter().map(|case| case.memory(cpus)).max().unwrap_or(0);
        let guest = guest(Machine { accel: meter.accel, ..selection.machine(cpus) }, arena as u64);
        let cases = selection.cases_for(contender, cpus);
        let (system, planned): (Vec<&Case>, _) =
            cases.iter().partition(|case| case.is_whole_system());
        let workloads = planned.iter().map(|case| case.workload(cpus)).collect();
        let plan = Plan { contender: contender.in_lab(), effort: meter.effort, workloads };
        let output = match kernels.get(&contender) {
            Some(linux) => linux.run(&guest.machine, &plan, &system),
            None => run_ours(&guest, &plan),
        };
        let samples = output.and_then(|output| parse(&output, cases.len(), meter.effort));
        for (index, sample) in samples.with_context(|| format!("cannot measure {contender}"))? {
            figure.record(
                &cases[index].name,
                contender,
                cpus,
                sample.cost(cpus) * meter.units_per_tick,
            );
        }
    }
    let setting = match kernels.values().next() {
        Some(linux) => format!("In QEMU, beside Linux {}.", linux.release()?),
        None => "In QEMU, without Linux.".into(),
    };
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

/// Reads lines of `WORKLOAD OPERATIONS TICKS`, and makes sure that none is missing.
fn parse(output: &str, workloads: usize, effort: Effort) -> Result<Vec<(usize, Sample)>> {
    let sample = |line: &str| {
        let numbers: Vec<u64> = line.split(' ').map(str::parse).collect::<Result<_, _>>().ok()?;
        let [index, operations, ticks] = numbers[..].try_into().ok()?;
        Some((index as usize, Sample { operations, ticks }))
    };
    let samples: Vec<_> = output.lines().filter_map(sample).collect();
    let due = (0..workloads).flat_map(|index| vec![index; effort.samples as usize]);
    ensure!(
        samples.iter().map(|(index, _)| *index).eq(due),
        "the guest stopped before its last sample"
    );
    Ok(samples)
}
