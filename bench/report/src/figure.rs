//! Results: the samples of each allocator on each workload, and their medians.

use serde::Serialize;

use crate::contender::Contender;
use crate::statistics::{Interval, median};

/// Starts the name of a load of system calls, which only Linux can run: see `linux/bench/init.c`.
pub const WHOLE_SYSTEM: &str = "system-";

/// One allocator on one workload and number of CPUs. This is the form that `--json` prints.
#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub(crate) workload: String,
    pub(crate) allocator: Contender,
    pub(crate) cpus: usize,
    unit: &'static str,
    pub(crate) median: f64,
    pub(crate) min: f64,
    pub(crate) max: f64,
    /// The samples of each process or boot, in the order in which they were taken.
    #[serde(skip)]
    pub(crate) passes: Vec<Vec<f64>>,
}

impl Row {
    /// Half the width of the interval of its passes' medians, as a share of its own.
    pub(crate) fn spread(&self) -> Option<f64> {
        let medians: Vec<_> = self.passes.iter().map(|pass| median(pass)).collect();
        let Interval { low, high } = Interval::of_median(&medians)?;
        Some((high - low) / 2.0 / self.median)
    }

    fn add(&mut self, pass: &[f64]) {
        assert!(!pass.is_empty(), "a pass has a sample");
        self.passes.push(pass.into());
        let samples = self.passes.concat();
        self.median = median(&samples);
        self.min = samples.iter().copied().fold(self.median, f64::min);
        self.max = samples.iter().copied().fold(self.median, f64::max);
    }
}

/// Something that is measured. Less is always better.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    /// Those of a guest.
    Instructions,
    /// Time in QEMU.
    GuestTime,
    /// Time on host threads.
    NativeTime,
    /// The time that 99.9% of calls stay under.
    Latency,
    /// The peak of the resident set.
    Memory,
    /// How often a lock is taken.
    Locks,
    /// Atomic reads-and-writes, a lock's own included.
    LockedInstructions,
    /// Writes to a cache line that another CPU also uses in the same round.
    SharedWrites,
}

impl Quantity {
    /// Its name in file names, its title, and its unit.
    fn words(self) -> [&'static str; 3] {
        match self {
            Self::Instructions => {
                ["instructions", "Guest instructions per operation", "instructions"]
            }
            Self::GuestTime => ["time", "Nanoseconds per operation in QEMU", "ns"],
            Self::NativeTime => ["time", "Nanoseconds per operation on the host", "ns"],
            Self::Latency => ["latency", "Nanoseconds that 99.9% of calls stay under", "ns"],
            Self::Memory => ["memory", "Peak memory in KiB", "KiB"],
            Self::Locks => ["locks", "Lock acquisitions per 1,000 operations", "locks/1000"],
            Self::LockedInstructions => [
                "locked-instructions",
                "Locked instructions per 1,000 operations",
                "locked-instructions/1000",
            ],
            Self::SharedWrites => [
                "shared-writes",
                "Writes to shared cache lines per 1,000 operations",
                "shared-writes/1000",
            ],
        }
    }

    pub(crate) fn name(self) -> &'static str {
        self.words()[0]
    }

    pub(crate) fn title(self) -> &'static str {
        self.words()[1]
    }

    /// Whether it is read along the number of CPUs, and not across allocators.
    pub(crate) fn shows_scaling(self) -> bool {
        matches!(self, Self::Locks | Self::LockedInstructions | Self::SharedWrites)
    }

    /// Whether it is a cost per operation.
    pub(crate) fn is_cost(self) -> bool {
        !matches!(self, Self::Latency | Self::Memory)
    }

    /// Whether it is a count, which needs no interval.
    pub(crate) fn is_counted(self) -> bool {
        self == Self::Instructions || self.shows_scaling()
    }

    /// Whether it is spoilt by running more CPUs than the host has cores.
    pub fn is_time(self) -> bool {
        matches!(self, Self::GuestTime | Self::NativeTime | Self::Latency)
    }
}

/// All the rows of one quantity.
#[derive(Debug)]
pub struct Figure {
    pub(crate) quantity: Quantity,
    pub(crate) rows: Vec<Row>,
}

impl Figure {
    /// One with no rows yet.
    pub fn new(quantity: Quantity) -> Self {
        Self { quantity, rows: Vec::new() }
    }

    /// Adds a count to its row, or the only sample of a pass.
    pub fn record(&mut self, workload: &str, allocator: Contender, cpus: usize, sample: f64) {
        self.record_pass(workload, allocator, cpus, &[sample]);
    }

    /// Adds the samples of one process or boot to their row. A ratio pairs the samples of two rows
    /// by pass, and by place in the pass.
    ///
    /// # Panics
    /// If there is no sample.
    pub fn record_pass(
        &mut self,
        workload: &str,
        allocator: Contender,
        cpus: usize,
        samples: &[f64],
    ) {
        let index = self.position(workload, allocator, cpus).unwrap_or_else(|| {
            let (workload, unit) = (workload.to_owned(), self.quantity.words()[2]);
            let (median, min, max, passes) = Default::default();
            self.rows.push(Row { workload, allocator, cpus, unit, median, min, max, passes });
            self.rows.len() - 1
        });
        self.rows[index].add(samples);
    }

    /// Orders the rows by CPUs and then by allocator.
    pub fn sort(&mut self) {
        self.rows.sort_by_key(|row| (row.cpus, row.allocator));
    }

    fn position(&self, workload: &str, allocator: Contender, cpus: usize) -> Option<usize> {
        let key = (workload, allocator, cpus);
        self.rows.iter().position(|row| (&*row.workload, row.allocator, row.cpus) == key)
    }

    pub(crate) fn row(&self, workload: &str, allocator: Contender, cpus: usize) -> Option<&Row> {
        self.position(workload, allocator, cpus).map(|index| &self.rows[index])
    }

    /// The workloads, in the order in which they ran.
    pub(crate) fn workloads(&self) -> Vec<&str> {
        self.distinct(|row| &*row.workload)
    }

    pub(crate) fn allocators(&self) -> Vec<Contender> {
        let mut allocators = self.distinct(|row| row.allocator);
        allocators.sort();
        allocators
    }

    pub(crate) fn cpu_counts(&self) -> Vec<usize> {
        self.distinct(|row| row.cpus)
    }

    /// Those at which allocators are set side by side: of a figure that shows scaling, only the most.
    pub(crate) fn compared_cpu_counts(&self) -> Vec<usize> {
        let counts = self.cpu_counts();
        if self.quantity.shows_scaling() {
            Vec::from_iter(counts.into_iter().max())
        } else {
            counts
        }
    }

    /// What marks a time that was taken with more CPUs than the host has `cores`.
    pub(crate) fn mark(&self, cpus: usize, cores: usize) -> &'static str {
        if self.quantity.is_time() && cpus > cores { " *" } else { "" }
    }

    /// A title for the rows of one number of CPUs, which explains their mark.
    pub(crate) fn caption(&self, count: usize, cores: usize) -> String {
        let caption = format!("{}, {}", self.quantity.title(), cpus(count));
        if self.mark(count, cores).is_empty() {
            return caption;
        }
        format!("{caption} (* the host has {cores}: this says nothing about scaling)")
    }

    fn distinct<'a, T: PartialEq>(&'a self, key: impl Fn(&'a Row) -> T) -> Vec<T> {
        let mut keys = Vec::new();
        for key in self.rows.iter().map(key) {
            if !keys.contains(&key) {
                keys.push(key);
            }
        }
        keys
    }
}

/// A measurement, to the precision that it deserves.
pub fn number(value: f64) -> String {
    format!("{value:.*}", usize::from(value < 1000.0))
}

/// "1 CPU", "2 CPUs".
pub fn cpus(count: usize) -> String {
    format!("{count} CPU{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_holds_the_median_and_range_of_its_samples() {
        let mut figure = Figure::new(Quantity::NativeTime);
        figure.record_pass("pair", Contender::Slub, 1, &[9.0, 1.0, 4.0]);
        figure.record("pair", Contender::Slub, 1, 2.0);
        let [row] = &figure.rows[..] else { panic!("one row") };
        assert_eq!((row.min, row.median, row.max), (1.0, 3.0, 9.0));
    }
}
