//! Counters whose sharing is known, on which the plugin of `--mode sharing` is checked.

use core::arch::x86_64::cmpxchg16b;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use lab::bench::{self, Effort, Testbed};
use lab::job::COUNTING_CPUS;
use slub::{CpuId, Platform};

use super::Outcome;
use crate::kernel::Kernel;

const INCREMENTS: usize = 10_000;

/// A cache line, which has two words for each CPU.
#[repr(align(64))]
struct Line([AtomicU64; 2 * COUNTING_CPUS]);

static LINES: [Line; COUNTING_CPUS] = [const { Line([const { AtomicU64::new(0) }; _]) }; _];

/// The ways in which a CPU adds to a counter of its own: in a line of its own, and then in one line
/// with the others' by a store, by a locked instruction and by `cmpxchg16b`.
const WAYS: [fn(usize); 4] = [
    |cpu| store(&LINES[cpu].0[0]),
    |cpu| store(&LINES[0].0[cpu]),
    |cpu| _ = LINES[0].0[cpu].fetch_add(1, Relaxed),
    exchange,
];

fn store(counter: &AtomicU64) {
    counter.store(counter.load(Relaxed) + 1, Relaxed);
}

fn exchange(cpu: usize) {
    let pair = &LINES[0].0[2 * cpu..][..2];
    let old = u128::from(pair[0].load(Relaxed)) | u128::from(pair[1].load(Relaxed)) << 64;
    // SAFETY: the two atomics are 16 aligned bytes that only this CPU uses, and the kernel is built
    // for CPUs with the instruction.
    unsafe { cmpxchg16b(pair.as_ptr().cast_mut().cast(), old, old + 1, Relaxed, Relaxed) };
}

/// Prints a sample for each way, as the benchmark does for a workload.
pub fn run() -> Outcome {
    if Kernel.cpus() != COUNTING_CPUS {
        return Err("the counters are for another number of CPUs".into());
    }
    let testbed = Testbed { machine: &Kernel, cpus: COUNTING_CPUS, clock: &|| 0 };
    for way in WAYS {
        let increment = |cpu: CpuId| way(cpu.index());
        let effort = Effort { samples: 1, ticks: 0 };
        for sample in bench::measure_operation(&increment, INCREMENTS, testbed, effort)? {
            println!("{} {}", sample.operations, sample.ticks);
        }
    }
    Ok(())
}
