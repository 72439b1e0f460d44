//! Results: rows of medians with their spread, and the ratios between them.

use serde::Serialize;

use super::contender::Contender;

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
    #[serde(skip)]
    samples: Vec<f64>,
}

impl Row {
    /// Half the range of the samples, as a share of the median, if there are several.
    pub fn spread(&self) -> Option<f64> {
        (self.samples.len() > 1).then(|| (self.max - self.min) / 2.0 / self.median)
    }

    fn add(&mut self, sample: f64) {
        self.samples.insert(self.samples.partition_point(|&other| other < sample), sample);
        let (sorted, last) = (&self.samples, self.samples.len() - 1);
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        (self.min, self.median, self.max) = (sorted[0], median, sorted[last]);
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

    /// Whether it is spoilt by running more CPUs than the host has cores.
    pub fn is_time(self) -> bool {
        matches!(self, Self::GuestTime | Self::NativeTime | Self::Latency)
    }
}

/// All the rows of one quantity.
#[derive(Debug)]
pub struct Figure {
    pub quantity: Quantity,
    pub rows: Vec<Row>,
}

impl Figure {
    pub fn new(quantity: Quantity) -> Self {
        Self { quantity, rows: Vec::new() }
    }

    /// Adds a sample to its row.
    pub fn record(&mut self, workload: &str, allocator: Contender, cpus: usize, sample: f64) {
        let index = self.position(workload, allocator, cpus).unwrap_or_else(|| {
            let (workload, unit) = (workload.to_owned(), self.quantity.words()[2]);
            let (median, min, max, samples) = Default::default();
            self.rows.push(Row { workload, allocator, cpus, unit, median, min, max, samples });
            self.rows.len() - 1
        });
        self.rows[index].add(sample);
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

/// One of our allocators over the best of some others.
#[derive(Clone, Copy)]
pub struct Ratio {
    pub label: &'static str,
    ours: Contender,
    theirs: &'static [Contender],
}

impl Ratio {
    pub const TO_LINUX: Self = Self::new("slub / linux", Contender::Slub, &[Contender::Linux]);
    pub const SHEAVES_TO_LINUX: Self =
        Self::new("sheaves / linux", Contender::Sheaves, &[Contender::Linux]);
    pub const IN_LINUX: Self =
        Self::new("on slub / linux", Contender::LinuxOnSlub, &[Contender::Linux]);
    pub const SHEAVES_IN_LINUX: Self =
        Self::new("on sheaves / linux", Contender::LinuxOnSheaves, &[Contender::Linux]);
    pub const SHEAVES_TO_SLUB: Self =
        Self::new("sheaves / slub", Contender::Sheaves, &[Contender::Slub]);
    pub const SHEAVES_TO_MIMALLOC: Self =
        Self::new("sheaves / mimalloc", Contender::Sheaves, &[Contender::Mimalloc]);
    pub const TO_FLOOR: Self = Self::new("slub / floor", Contender::Slub, &[Contender::CasFloor]);
    pub const TO_NO_STD: Self = Self::new(
        "slub / best no_std",
        Contender::Slub,
        &[Contender::Talc, Contender::Rlsf, Contender::BuddySystem, Contender::BuddySlab],
    );

    const fn new(label: &'static str, ours: Contender, theirs: &'static [Contender]) -> Self {
        Self { label, ours, theirs }
    }

    /// The ratio of the medians, if every allocator that it names was measured.
    pub fn of(self, figure: &Figure, workload: &str, cpus: usize) -> Option<f64> {
        let median = |allocator| figure.median(workload, allocator, cpus);
        let best = self.theirs.iter().try_fold(f64::MAX, |best, &a| Some(best.min(median(a)?)))?;
        Some(median(self.ours)? / best).filter(|ratio| ratio.is_finite())
    }
}

pub fn geometric_mean(values: &[f64]) -> Option<f64> {
    let logarithms: f64 = values.iter().map(|value| value.ln()).sum();
    (!values.is_empty()).then(|| (logarithms / values.len() as f64).exp())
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
        for sample in [9.0, 1.0, 4.0, 2.0] {
            figure.record("pair", Contender::Slub, 1, sample);
        }
        let [row] = &figure.rows[..] else { panic!("one row") };
        assert_eq!((row.min, row.median, row.max), (1.0, 3.0, 9.0));
    }

    #[test]
    fn a_ratio_is_to_the_best_peer_and_needs_them_all() {
        let mut figure = Figure::new(Quantity::NativeTime);
        figure.record("pair", Contender::Slub, 2, 10.0);
        for (&peer, cost) in Ratio::TO_NO_STD.theirs.iter().zip([40.0, 20.0, 80.0, 30.0]) {
            assert_eq!(Ratio::TO_NO_STD.of(&figure, "pair", 2), None);
            figure.record("pair", peer, 2, cost);
        }
        assert_eq!(Ratio::TO_NO_STD.of(&figure, "pair", 2), Some(0.5));
    }
}
