//! Host threads as the CPUs of a benchmark.

use std::cell::Cell;
use std::sync::LazyLock;
use std::thread;
use std::time::Instant;

use lab::bench::Testbed;
use lab::machine::Machine;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use slub::CpuId;

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(0) };
}

/// The CPU that this thread stands for.
#[inline]
pub fn current() -> usize {
    NUMBER.get()
}

pub struct Threads {
    count: usize,
    /// A core for each thread, or none if the host has too few, or one thread may roam.
    cores: Vec<usize>,
}

impl Threads {
    pub fn new(count: usize) -> Self {
        let allowed = sched_getaffinity(None).unwrap_or_default();
        let mut cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
        if !(2..=cores.len()).contains(&count) {
            cores.clear();
        }
        Self { count, cores }
    }

    /// These threads, with a clock in nanoseconds.
    pub fn testbed(&self) -> Testbed<'_> {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        Testbed { machine: self, cpus: self.count, clock: &|| START.elapsed().as_nanos() as u64 }
    }

    fn become_cpu(&self, cpu: CpuId) {
        NUMBER.set(cpu.index());
        if let Some(&core) = self.cores.get(cpu.index()) {
            let mut only = CpuSet::new();
            only.set(core);
            // A thread that cannot be pinned gives noisier times, and the spread shows it.
            let _ = sched_setaffinity(None, &only);
        }
    }
}

impl Machine for Threads {
    fn run_task_on(&self, cpu: CpuId, task: &mut (dyn FnMut() + Send)) {
        thread::scope(|scope| {
            scope.spawn(|| {
                self.become_cpu(cpu);
                task();
            });
        });
    }

    fn run_task_on_all(&self, task: &(dyn Fn(CpuId) + Sync)) {
        thread::scope(|scope| {
            for cpu in CpuId::all(self.count) {
                scope.spawn(move || {
                    self.become_cpu(cpu);
                    task(cpu);
                });
            }
        });
    }

    fn yield_now(&self) {
        thread::yield_now();
    }
}
