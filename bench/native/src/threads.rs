//! Host threads as the CPUs of a benchmark.

use std::cell::Cell;
use std::sync::{LazyLock, Mutex};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result};
use lab::bench::Testbed;
use lab::machine::Machine;
use rayon_core::{ThreadPool, ThreadPoolBuilder};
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

/// They last from one measurement to the next, and sleep in between. If each measurement had new
/// ones, allocators would be taking over what the old ones left in their caches.
pub struct Threads(ThreadPool);

impl Threads {
    pub fn new(count: usize) -> Result<Self> {
        let allowed = sched_getaffinity(None).unwrap_or_default();
        let mut cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
        // A core for each thread, or none if the host has too few, or one thread may roam.
        if !(2..=cores.len()).contains(&count) {
            cores.clear();
        }
        let pool = ThreadPoolBuilder::new().num_threads(count).build();
        let pool = pool.context("cannot start the threads")?;
        pool.broadcast(|thread| become_cpu(thread.index(), cores.get(thread.index()).copied()));
        Ok(Self(pool))
    }

    /// These threads, with a clock in nanoseconds.
    pub fn testbed(&self) -> Testbed<'_> {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        let cpus = self.0.current_num_threads();
        Testbed { machine: self, cpus, clock: &|| START.elapsed().as_nanos() as u64 }
    }
}

fn become_cpu(number: usize, core: Option<usize>) {
    NUMBER.set(number);
    if let Some(core) = core {
        let mut only = CpuSet::new();
        only.set(core);
        // A thread that cannot be pinned gives noisier times, and the interval shows it.
        let _ = sched_setaffinity(None, &only);
    }
}

impl Machine for Threads {
    fn run_task_on(&self, cpu: CpuId, task: &mut (dyn FnMut() + Send)) {
        let task = Mutex::new(task);
        self.run_task_on_all(&|here| {
            if here == cpu {
                task.lock().expect("no other thread takes it")();
            }
        });
    }

    fn run_task_on_all(&self, task: &(dyn Fn(CpuId) + Sync)) {
        self.0.broadcast(|thread| task(CpuId::new(thread.index())));
    }

    fn yield_now(&self) {
        thread::yield_now();
    }
}
