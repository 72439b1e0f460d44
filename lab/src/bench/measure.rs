//! Taking samples: the same procedure for every allocator, on the host and in the guest.

use core::hint::black_box;

use alloc::vec::Vec;
use serde::{Deserialize, Serialize};
use slub::CpuId;
use spin::Mutex;

use super::barrier::Barrier;
use super::mark::{BEGIN, END, PREPARED, PREPARING, mark};
use super::workloads::{Fixture, Rounds};
use super::{Allocator, OutOfMemory, Testbed, Workload};

/// The rounds that [`measure`] runs before its first sample.
pub const WARM_ROUNDS: usize = 2;

/// How much to measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Effort {
    /// How many samples to take.
    pub samples: u32,
    /// The ticks of the clock that a sample should last. It is never less than one round.
    pub ticks: u32,
}

/// The cost of some rounds of a workload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sample {
    /// Allocations with their frees, over all CPUs.
    pub operations: u64,
    /// From when all CPUs were ready until all were done.
    pub ticks: u64,
}

impl Sample {
    /// The ticks that one CPU spends on an operation. With perfect scaling, it does not depend on
    /// `cpus`.
    pub fn cost(self, cpus: usize) -> f64 {
        self.ticks as f64 * cpus as f64 / self.operations as f64
    }
}

/// Runs `workload` on every CPU of `testbed`: one round to warm up, one to learn how many rounds
/// fill a sample, and then the samples. Everything is freed afterwards, unless memory ran out.
pub fn measure<A: Allocator>(
    allocator: A,
    workload: &Workload,
    testbed: Testbed<'_>,
    effort: Effort,
) -> Result<Vec<Sample>, OutOfMemory> {
    let caches = workload.cache_sizes().iter().map(|&size| allocator.create_cache(size));
    let caches = caches.collect::<Result<Vec<_>, _>>()?;
    mark::<PREPARING>();
    let barrier = Barrier::new(testbed);
    let fixture = Fixture::new(allocator, &caches, &barrier, testbed);
    let samples = take_samples(&*workload.prepare(fixture), &barrier, effort)?;
    for cache in caches {
        // SAFETY: the workload has freed all its objects, and is gone.
        unsafe { allocator.destroy_cache(cache) };
    }
    Ok(samples)
}

/// As [`measure`], for rounds in which each CPU does `operation` so many `times`.
pub fn measure_operation(
    operation: &(dyn Fn(CpuId) + Sync),
    times: usize,
    testbed: Testbed<'_>,
    effort: Effort,
) -> Result<Vec<Sample>, OutOfMemory> {
    mark::<PREPARING>();
    let barrier = Barrier::new(testbed);
    take_samples(&Repeat { operation, times, cpus: testbed.cpus }, &barrier, effort)
}

struct Repeat<'a> {
    operation: &'a (dyn Fn(CpuId) + Sync),
    times: usize,
    cpus: usize,
}

impl Rounds for Repeat<'_> {
    fn operations(&self) -> usize {
        self.times * self.cpus
    }

    fn round(&self, cpu: CpuId, _: usize) -> Result<(), OutOfMemory> {
        (0..self.times).for_each(|_| (self.operation)(cpu));
        Ok(())
    }
}

fn take_samples(
    rounds: &dyn Rounds,
    barrier: &Barrier<'_>,
    effort: Effort,
) -> Result<Vec<Sample>, OutOfMemory> {
    // The compiler must have written both before the mark.
    black_box((rounds, barrier));
    mark::<PREPARED>();
    let samples = Mutex::new(Vec::with_capacity(effort.samples as usize));
    barrier.run(&|cpu| {
        let mut done = 0;
        // Every CPU is told the same times, so all choose the same number of rounds.
        let mut time = |count: usize| {
            let (start, is_sample) = (barrier.wait()?, done >= WARM_ROUNDS);
            if is_sample {
                mark::<BEGIN>();
            }
            (done..done + count).try_for_each(|number| rounds.round(cpu, number))?;
            if is_sample {
                mark::<END>();
            }
            done += count;
            Ok(barrier.wait()?.saturating_sub(start))
        };
        rounds.enter(cpu)?;
        time(WARM_ROUNDS - 1)?;
        let count = (u64::from(effort.ticks) / time(1)?.max(1)).max(1) as usize;
        for _ in 0..effort.samples {
            let ticks = time(count)?;
            if cpu == CpuId::new(0) {
                samples
                    .lock()
                    .push(Sample { operations: (count * rounds.operations()) as u64, ticks });
            }
        }
        // SAFETY: `enter` succeeded, and all CPUs have met after the last round.
        unsafe { rounds.leave(cpu) };
        Ok(())
    })?;
    Ok(samples.into_inner())
}
