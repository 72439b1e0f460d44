//! Counters and an allocator whose sharing is known, on which the plugin of `--mode sharing` is checked.

use alloc::boxed::Box;
use core::alloc::{GlobalAlloc, Layout};
use core::arch::x86_64::cmpxchg16b;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use lab::bench::{self, Effort, Global, Slob, Testbed, Workload};
use lab::job::COUNTING_CPUS;
use slub::{CpuId, Platform};

use super::Outcome;
use super::bench::print;
use crate::kernel::Kernel;

const INCREMENTS: usize = 10_000;
/// Enough for all that one CPU allocates in the three rounds of `producer-consumer`.
const ARENA: usize = 8 << 20;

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

/// An allocator that shares no line: each CPU has memory of its own, and nothing is taken back.
struct Unshared<'a>([OwnLine<Slob<'a>>; COUNTING_CPUS]);

#[repr(align(64))]
struct OwnLine<T>(T);

// SAFETY: every block is from a `Slob`, and stays allocated.
unsafe impl GlobalAlloc for Unshared<'_> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's duty is the same.
        unsafe { self.0[Kernel.cpu().index()].0.alloc(layout) }
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

/// Prints a sample for each way, as the benchmark does for a workload. A last one is of
/// `producer-consumer` on [`Unshared`], where only the harness writes to shared lines.
pub fn run() -> Outcome {
    if Kernel.cpus() != COUNTING_CPUS {
        return Err("the counters are for another number of CPUs".into());
    }
    let testbed = Testbed { machine: &Kernel, cpus: COUNTING_CPUS, clock: &|| 0 };
    let effort = Effort { samples: 1, ticks: 0 };
    for way in WAYS {
        let increment = |cpu: CpuId| way(cpu.index());
        print(&bench::measure_operation(&increment, INCREMENTS, testbed, effort)?);
    }
    let mut arenas = [ARENA; COUNTING_CPUS].map(Box::new_uninit_slice);
    let unshared = Unshared(arenas.each_mut().map(|arena| OwnLine(Slob::new(arena))));
    print(&bench::measure(Global(&unshared), &Workload::ProducerConsumer, testbed, effort)?);
    Ok(())
}
