//! A short stress: roaming tasks and timer interrupts, which allocate and free each other's objects.

mod exchange;
mod tally;
mod traffic;

use core::fmt;
use core::time::Duration;

use slub::{CreateError, Heap, Platform, Stat};

pub(crate) use self::exchange::Exchange;
pub use self::tally::Paths;
pub(crate) use self::tally::{Count, row};
use self::traffic::TrafficCounts;
pub(crate) use self::traffic::{Traffic, any_size};
use crate::machine::{Disturbances, Preemptive};
use crate::observer::Observed;
use crate::rng::Rng;

/// How much longer a run may go on, if no interrupt has yet landed within a fast path.
const OVERTIME: Duration = Duration::from_secs(30);

/// What a run did.
#[derive(Debug)]
pub struct Summary {
    tasks: usize,
    time: Duration,
    traffic: TrafficCounts,
    disturbances: Disturbances,
    paths: Paths,
    peak_bytes: usize,
}

/// Stresses `heap` for `length`. All that it allocates is freed.
///
/// # Panics
/// If an object is damaged.
pub fn run<P: Platform, const HARDENING: u32>(
    heap: &Heap<P, Observed<HARDENING>>,
    machine: &dyn Preemptive,
    length: Duration,
) -> Result<Summary, CreateError> {
    Ok(Run { machine, length, least_turns: 0, seed: 0 }.with(Traffic::new(heap)?, &|_, _| {}))
}

/// How long a run is, and where.
pub(crate) struct Run<'a> {
    pub machine: &'a dyn Preemptive,
    pub length: Duration,
    /// However slow the machine, the tasks take this many turns between them.
    pub least_turns: usize,
    pub seed: u64,
}

impl Run<'_> {
    /// Runs `traffic`, and in each of a task's turns `more`, with the turn's number from 1.
    pub fn with<P: Platform, const HARDENING: u32>(
        &self,
        traffic: Traffic<'_, P, Observed<HARDENING>>,
        more: &(dyn Fn(usize, &mut Rng) + Sync),
    ) -> Summary {
        let heap = traffic.heap();
        let (start, paths_before) = (self.machine.now(), Paths::of(heap.hooks()));
        heap.hooks().reset_peak();
        let (streams, turns) = (Count::default(), Count::default());
        let new_stream = || Rng::new(Rng::new(self.seed).bits() ^ streams.add(1) as u64);
        let goes_on = || match (self.machine.now() - start).checked_sub(self.length) {
            Some(over) => over < OVERTIME && traffic.awaits_a_race(),
            None => true,
        };
        let task = |_| {
            let mut rng = new_stream();
            while turns.get() < self.least_turns || goes_on() {
                traffic.step(&mut rng);
                more(turns.add(1) + 1, &mut rng);
            }
        };
        let tasks = self.machine.tasks_per_cpu() * heap.platform().cpus();
        let disturbances =
            self.machine.run_roaming(tasks, &task, &|| traffic.interrupt(&mut new_stream()));
        let (time, paths) =
            (self.machine.now() - start, Paths::of(heap.hooks()).since(paths_before));
        let peak_bytes = heap.hooks().peak_pages() << P::PAGE_SHIFT;
        Summary { tasks, time, traffic: traffic.finish(), disturbances, paths, peak_bytes }
    }
}

impl Summary {
    /// How many allocations failed.
    pub fn refused(&self) -> usize {
        self.traffic.refused.get()
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        row(f, "tasks", self.tasks)?;
        row(f, "milliseconds", self.time.as_millis())?;
        row(f, "timer interrupts", self.disturbances.ticks)?;
        row(f, "migrations", self.disturbances.migrations)?;
        self.traffic.fmt(f)?;
        row(f, "tid mismatches (CPU cmpxchg retries)", self.paths.get(Stat::CmpxchgDoubleCpuFail))?;
        row(f, "slab cmpxchg retries", self.paths.get(Stat::CmpxchgDoubleFail))?;
        row(f, "peak KiB in use", self.peak_bytes >> 10)?;
        write!(f, "\nPaths taken\n{}", self.paths)
    }
}
