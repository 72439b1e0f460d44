//! Results: the samples of each allocator on each workload, and their medians.

use serde::Serialize;

use super::contender::Contender;
use super::statistics::{Estimate, Interval, median};

/// One allocator on one workload and number of CPUs. This is the form that `--json` prints.
#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub workload: String,
    pub allocator: Contender,
    pub cpus: usize,
    pub unit: &'static str,
    pub median: f64,
    pub min: f64,
    pub max: f64,
    /// The samples of each process or boot, in the order in which they were taken.
    #[serde(skip)]
    passes: Vec<Vec<f64>>,
}

impl Row {
    pub fn passes(&self) -> &[Vec<f64>] {
        &self.passes
    }

    /// Half the width of the interval of its passes' medians, as a share of its own.
    pub fn spread(&self) -> Option<f64> {
        let medians: Vec<_> = self.passes.iter().filter_map(|pass| median(pass)).collect();
        let Interval { low, high } = Estimate::of_median(&medians)?.interval()?;
        Some((high - low) / 2.0 / self.median)
    }

    fn add(&mut self, pass: &[f64]) {
        self.passes.push(pass.into());
        let samples = self.passes.concat();
        self.median = median(&samples).expect("a pass has a sample");
        self.min = samples.iter().copied().fold(self.median, f64::min);
        self.max = samples.iter().copied().fold(self.median, f64::max);
    }
}

/// Something that is measured. Less is always better.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    Instructions,
    GuestTime,
    NativeTime,
    Latency,
    Memory,
    Locks,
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

    pub fn name(self) -> &'static str {
        self.words()[0]
    }

    pub fn title(self) -> &'static str {
        self.words()[1]
    }

    /// Whether it is read along the number of CPUs, and not across allocators.
    pub fn shows_scaling(self) -> bool {
        matches!(self, Self::Locks | Self::LockedInstructions | Self::SharedWrites)
    }

    /// Whether it is a cost per operation.
    pub fn is_cost(self) -> bool {
        !matches!(self, Self::Latency | Self::Memory)
    }

    /// Whether it is a count, which needs no interval.
    pub fn is_counted(self) -> bool {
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
    pub quantity: Quantity,
    /// The machine's nodes that have memory. With only one, every CPU uses the same.
    pub nodes: usize,
    pub rows: Vec<Row>,
}

impl Figure {
    pub fn new(quantity: Quantity) -> Self {
        Self { quantity, nodes: 1, rows: Vec::new() }
    }

    /// Adds a count to its row, or the only sample of a pass.
    pub fn record(&mut self, workload: &str, allocator: Contender, cpus: usize, sample: f64) {
        self.record_pass(workload, allocator, cpus, &[sample]);
    }

    /// Adds the samples of one process or boot to their row. A ratio pairs the samples of two rows
    /// by pass, and by place in the pass.
    ///
    /// # Panics
    /// If the row would have no sample.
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

    fn position(&self, workload: &str, allocator: Contender, cpus: usize) -> Option<usize> {
        let key = (workload, allocator, cpus);
        self.rows.iter().position(|row| (&*row.workload, row.allocator, row.cpus) == key)
    }

    pub fn row(&self, workload: &str, allocator: Contender, cpus: usize) -> Option<&Row> {
        self.position(workload, allocator, cpus).map(|index| &self.rows[index])
    }

    pub fn median(&self, workload: &str, allocator: Contender, cpus: usize) -> Option<f64> {
        self.row(workload, allocator, cpus).map(|row| row.median)
    }

    /// The workloads, in the order in which they ran.
    pub fn workloads(&self) -> Vec<&str> {
        self.distinct(|row| &*row.workload)
    }

    pub fn allocators(&self) -> Vec<Contender> {
        let mut allocators = self.distinct(|row| row.allocator);
        allocators.sort();
        allocators
    }

    pub fn cpu_counts(&self) -> Vec<usize> {
        self.distinct(|row| row.cpus)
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

/// What a mode found.
pub struct Outcome {
    /// What was measured, and with what.
    pub setting: String,
    pub figures: Vec<Figure>,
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
