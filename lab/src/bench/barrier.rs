//! The CPUs of one measurement: how they wait for each other, and who reads the clock.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use slub::CpuId;

use super::OutOfMemory;
use crate::machine::Machine;

/// How many times a waiter polls before it lets other tasks run.
const SPINS: usize = 1000;

/// Where a benchmark runs.
#[derive(Clone, Copy)]
pub struct Testbed<'a> {
    /// The machine, all of whose CPUs take part.
    pub machine: &'a dyn Machine,
    /// How many CPUs it has.
    pub cpus: usize,
    /// What is measured: time, or any other count that they share and that only rises.
    pub clock: &'a (dyn Fn() -> u64 + Sync),
}

/// A barrier, and a flag that keeps one CPU's failure from hanging the others.
#[repr(align(128))]
pub(super) struct Barrier<'a> {
    testbed: Testbed<'a>,
    arrived: AtomicUsize,
    generation: AtomicUsize,
    released_at: AtomicU64,
    failed: AtomicBool,
}

impl<'a> Barrier<'a> {
    pub fn new(testbed: Testbed<'a>) -> Self {
        let (arrived, generation, released_at, failed) = Default::default();
        Self { testbed, arrived, generation, released_at, failed }
    }

    /// Runs `task` on every CPU, and fails if it failed on any.
    pub fn run(
        &self,
        task: &(dyn Fn(CpuId) -> Result<(), OutOfMemory> + Sync),
    ) -> Result<(), OutOfMemory> {
        self.testbed.machine.run_task_on_all(&|cpu| {
            if task(cpu).is_err() {
                self.failed.store(true, Relaxed);
            }
        });
        self.check()
    }

    /// Waits for every CPU, and tells each the time at which the last arrived.
    ///
    /// The last to arrive reads the clock, because it alone is known to be running.
    pub fn wait(&self) -> Result<u64, OutOfMemory> {
        let generation = self.generation.load(Acquire);
        if self.arrived.fetch_add(1, AcqRel) + 1 == self.testbed.cpus {
            self.arrived.store(0, Relaxed);
            self.released_at.store((self.testbed.clock)(), Relaxed);
            self.generation.store(generation + 1, Release);
        }
        self.spin_until(|| (self.generation.load(Acquire) != generation).then_some(()))?;
        Ok(self.released_at.load(Relaxed))
    }

    /// Polls until another CPU has made `poll` give something.
    #[inline(always)]
    pub fn spin_until<T>(&self, poll: impl Fn() -> Option<T> + Copy) -> Result<T, OutOfMemory> {
        poll().map_or_else(|| self.spin(poll), Ok)
    }

    #[cold]
    #[inline(never)]
    fn spin<T>(&self, poll: impl Fn() -> Option<T>) -> Result<T, OutOfMemory> {
        loop {
            // No `pause`: QEMU leaves its fast loop for one, and takes its global lock.
            if let Some(found) = (0..SPINS).find_map(|_| poll()) {
                return Ok(found);
            }
            self.check()?;
            self.testbed.machine.yield_now();
        }
    }

    fn check(&self) -> Result<(), OutOfMemory> {
        if self.failed.load(Relaxed) { Err(OutOfMemory) } else { Ok(()) }
    }
}
