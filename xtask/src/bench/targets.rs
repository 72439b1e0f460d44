//! The project's targets: which ratios each one bounds.

use std::fmt;

use super::catalog::{TEN_TIMES, WHOLE_SYSTEM};
use super::contender::Contender::{Sheaves, Slub};
use super::figure::{self, Figure, Quantity, Row};
use super::ratio::{Found, Ratio};

/// A ratio that a target bounds.
pub struct Finding {
    pub workload: String,
    /// Where it was found, in words.
    pub place: String,
    pub ratio: Found,
}

impl Finding {
    fn new(workload: &str, cpus: usize, ratio: Found) -> Self {
        let place = format!("{workload}, {}", figure::cpus(cpus));
        Self { workload: workload.into(), place, ratio }
    }
}

/// What must be within a bound.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Each ratio.
    Each,
    /// Their geometric mean.
    Mean,
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtMost(f64),
    Below(f64),
}

impl Bound {
    pub fn admits(self, ratio: f64) -> bool {
        match self {
            Self::AtMost(most) => ratio <= most,
            Self::Below(limit) => ratio < limit,
        }
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtMost(most) => write!(f, "{most:.2} or less"),
            Self::Below(limit) => write!(f, "below {limit:.2}"),
        }
    }
}

pub struct Target {
    pub quantity: Quantity,
    pub text: &'static str,
    pub scope: Scope,
    pub bound: Bound,
    pub findings: fn(&Figure) -> Vec<Finding>,
}

pub const TARGETS: &[Target] = &[
    Target {
        quantity: Quantity::Instructions,
        text: "slub / linux on pair-call",
        scope: Scope::Each,
        bound: Bound::AtMost(0.42),
        findings: |figure| find(figure, Ratio::TO_LINUX, &[1], |name| name == "pair-call"),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "slub / linux on kmalloc-pair",
        scope: Scope::Each,
        bound: Bound::AtMost(0.38),
        findings: |figure| find(figure, Ratio::TO_LINUX, &[1], |name| name == "kmalloc-pair"),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "slub / linux on every other workload",
        scope: Scope::Each,
        bound: Bound::AtMost(0.70),
        findings: |figure| {
            find(figure, Ratio::TO_LINUX, &[1], |name| {
                !matches!(name, "pair-call" | "kmalloc-pair")
            })
        },
    },
    Target {
        quantity: Quantity::Instructions,
        text: "slub / linux on all workloads",
        scope: Scope::Mean,
        bound: Bound::AtMost(0.43),
        findings: |figure| find(figure, Ratio::TO_LINUX, &[1], any),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "slub-sheaves / linux-7 on all workloads",
        scope: Scope::Mean,
        bound: Bound::AtMost(0.35),
        findings: |figure| find(figure, Ratio::SHEAVES_TO_LINUX_7, &[1], any),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "slub-sheaves / linux-7 on any workload",
        scope: Scope::Each,
        bound: Bound::AtMost(0.50),
        findings: |figure| find(figure, Ratio::SHEAVES_TO_LINUX_7, &[1], any),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "slub with ten times the live objects",
        scope: Scope::Each,
        bound: Bound::AtMost(1.10),
        findings: with_ten_times_the_objects,
    },
    Target {
        quantity: Quantity::Instructions,
        text: "linux-on-slub / linux on pair and kmalloc-pair",
        scope: Scope::Each,
        bound: Bound::AtMost(0.60),
        findings: |figure| find(figure, Ratio::IN_LINUX, &[1], is_pair),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "linux-on-slub / linux on all workloads",
        scope: Scope::Mean,
        bound: Bound::AtMost(0.70),
        findings: |figure| find(figure, Ratio::IN_LINUX, &[1], is_allocator_alone),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "linux-on-slub / linux on any workload",
        scope: Scope::Each,
        bound: Bound::AtMost(1.00),
        findings: |figure| find(figure, Ratio::IN_LINUX, &[1], is_allocator_alone),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "linux-on-slub / linux on whole-system loads",
        scope: Scope::Each,
        bound: Bound::Below(1.0),
        findings: |figure| find(figure, Ratio::IN_LINUX, &[1], is_whole_system),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "linux-on-sheaves / linux on pair and kmalloc-pair",
        scope: Scope::Each,
        bound: Bound::AtMost(0.60),
        findings: |figure| find(figure, Ratio::SHEAVES_IN_LINUX, &[1], is_pair),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "linux-on-sheaves / linux on all workloads",
        scope: Scope::Mean,
        bound: Bound::AtMost(0.70),
        findings: |figure| find(figure, Ratio::SHEAVES_IN_LINUX, &[1], is_allocator_alone),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "linux-on-sheaves / linux on any workload",
        scope: Scope::Each,
        bound: Bound::AtMost(1.00),
        findings: |figure| find(figure, Ratio::SHEAVES_IN_LINUX, &[1], is_allocator_alone),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "linux-on-sheaves / linux on whole-system loads",
        scope: Scope::Each,
        bound: Bound::Below(1.0),
        findings: |figure| find(figure, Ratio::SHEAVES_IN_LINUX, &[1], is_whole_system),
    },
    Target {
        quantity: Quantity::GuestTime,
        text: "slub / linux at 1 and 2 CPUs",
        scope: Scope::Each,
        bound: Bound::Below(1.0),
        findings: |figure| find(figure, Ratio::TO_LINUX, &[1, 2], any),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub-sheaves / mimalloc at 1 and 2 threads",
        scope: Scope::Mean,
        bound: Bound::AtMost(0.80),
        findings: |figure| find(figure, Ratio::SHEAVES_TO_MIMALLOC, &[1, 2], any),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub-sheaves / mimalloc on any workload",
        scope: Scope::Each,
        bound: Bound::AtMost(1.25),
        findings: |figure| find(figure, Ratio::SHEAVES_TO_MIMALLOC, &[1, 2], any),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub-sheaves / slub on producer-consumer",
        scope: Scope::Each,
        bound: Bound::AtMost(1.0),
        findings: |figure| {
            find(figure, Ratio::SHEAVES_TO_SLUB, &[2], |name| name == "producer-consumer")
        },
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub / cas-floor on pair",
        scope: Scope::Each,
        bound: Bound::AtMost(1.15),
        findings: |figure| find(figure, Ratio::TO_FLOOR, &[1, 2], |name| name == "pair"),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub / better of talc and rlsf on fill-drain of 4 to 16 KiB",
        scope: Scope::Each,
        bound: Bound::AtMost(1.5),
        findings: |figure| find(figure, Ratio::TO_TALC_AND_RLSF, &[1], is_large_fill_drain),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub / best no_std peer at 1 thread",
        scope: Scope::Mean,
        bound: Bound::AtMost(1.0),
        findings: |figure| find(figure, Ratio::TO_NO_STD_PEERS, &[1], any),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub / best no_std with slab and slob at 1 thread",
        scope: Scope::Mean,
        bound: Bound::AtMost(1.0),
        findings: |figure| find(figure, Ratio::TO_ALL_NO_STD, &[1], any),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub / best no_std peer at 2 threads",
        scope: Scope::Each,
        bound: Bound::Below(1.0),
        findings: |figure| find(figure, Ratio::TO_NO_STD_PEERS, &[2], any),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub / best no_std peer at 2 threads",
        scope: Scope::Mean,
        bound: Bound::AtMost(0.5),
        findings: |figure| find(figure, Ratio::TO_NO_STD_PEERS, &[2], any),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub / best no_std with slab and slob at 2 threads",
        scope: Scope::Each,
        bound: Bound::Below(1.0),
        findings: |figure| find(figure, Ratio::TO_ALL_NO_STD, &[2], any),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub / best no_std with slab and slob at 2 threads",
        scope: Scope::Mean,
        bound: Bound::AtMost(0.5),
        findings: |figure| find(figure, Ratio::TO_ALL_NO_STD, &[2], any),
    },
    Target {
        quantity: Quantity::Latency,
        text: "99.9% latency, slub-sheaves / mimalloc on trace-files",
        scope: Scope::Each,
        bound: Bound::AtMost(1.5),
        findings: |figure| {
            find(figure, Ratio::SHEAVES_TO_MIMALLOC, &[1, 2], |name| name == "trace-files")
        },
    },
    Target {
        quantity: Quantity::Memory,
        text: "peak memory, slub-sheaves / mimalloc on each trace",
        scope: Scope::Each,
        bound: Bound::AtMost(1.25),
        findings: |figure| {
            find(figure, Ratio::SHEAVES_TO_MIMALLOC, &[1, 2], |name| name.starts_with("trace"))
        },
    },
    Target {
        quantity: Quantity::Memory,
        text: "peak memory, slub-sheaves / slub on trace-files",
        scope: Scope::Each,
        bound: Bound::AtMost(1.25),
        findings: |figure| {
            find(figure, Ratio::SHEAVES_TO_SLUB, &[1, 2], |name| name == "trace-files")
        },
    },
    Target {
        quantity: Quantity::Locks,
        text: "locks of CPU-local work, to those of 1 CPU",
        scope: Scope::Each,
        bound: Bound::AtMost(1.10),
        findings: growth_of_local_work,
    },
    Target {
        quantity: Quantity::LockedInstructions,
        text: "locked instructions of CPU-local work, to those of 1 CPU",
        scope: Scope::Each,
        bound: Bound::AtMost(1.10),
        findings: growth_of_local_work,
    },
    Target {
        quantity: Quantity::LockedInstructions,
        text: "locked instructions, slub-sheaves / slub on completion across nodes",
        scope: Scope::Each,
        bound: Bound::AtMost(0.25),
        findings: completion_across_nodes,
    },
    Target {
        quantity: Quantity::SharedWrites,
        text: "shared writes at 64 CPUs, slub / linux on any workload",
        scope: Scope::Each,
        bound: Bound::AtMost(1.0),
        findings: |figure| find(figure, Ratio::TO_LINUX, &[64], any),
    },
    Target {
        quantity: Quantity::SharedWrites,
        text: "shared writes at 64 CPUs, slub-sheaves / the better Linux",
        scope: Scope::Mean,
        bound: Bound::AtMost(0.5),
        findings: |figure| find(figure, Ratio::SHEAVES_TO_BETTER_LINUX, &[64], any),
    },
];

fn any(_workload: &str) -> bool {
    true
}

fn is_pair(workload: &str) -> bool {
    matches!(workload, "pair" | "kmalloc-pair")
}

fn is_whole_system(workload: &str) -> bool {
    workload.starts_with(WHOLE_SYSTEM)
}

fn is_allocator_alone(workload: &str) -> bool {
    !is_whole_system(workload)
}

fn is_large_fill_drain(workload: &str) -> bool {
    let size = workload.strip_prefix("fill-drain-").and_then(|size| size.parse().ok());
    size.is_some_and(|size: u32| (4 << 10..=16 << 10).contains(&size))
}

fn find(figure: &Figure, ratio: Ratio, cpus: &[usize], wanted: fn(&str) -> bool) -> Vec<Finding> {
    let at = |name, cpus| Some(Finding::new(name, cpus, ratio.of(figure, name, cpus)?));
    let workloads = figure.workloads().into_iter().filter(|name| wanted(name));
    workloads.flat_map(|name| cpus.iter().filter_map(move |&cpus| at(name, cpus))).collect()
}

/// `row` over another of the same allocator.
fn growth(figure: &Figure, row: &Row, from_workload: &str, from_cpus: usize) -> Option<Finding> {
    let from = figure.row(from_workload, row.allocator, from_cpus)?;
    Some(Finding::new(&row.workload, row.cpus, Found::between(figure.quantity, row, from)?))
}

fn with_ten_times_the_objects(figure: &Figure) -> Vec<Finding> {
    let rows = figure.rows.iter().filter(|row| row.allocator == Slub);
    rows.filter_map(|row| growth(figure, row, row.workload.strip_suffix(TEN_TIMES)?, row.cpus))
        .collect()
}

fn growth_of_local_work(figure: &Figure) -> Vec<Finding> {
    let is_local = |name: &str| ["pair", "bulk", "fill-drain"].iter().any(|w| name.contains(w));
    let rows = figure.rows.iter().filter(|row| row.cpus > 1 && is_local(&row.workload));
    rows.filter_map(|row| {
        let mut finding = growth(figure, row, &row.workload, 1)?;
        finding.place += if row.allocator == Sheaves { ", sheaves" } else { "" };
        Some(finding)
    })
    .collect()
}

fn completion_across_nodes(figure: &Figure) -> Vec<Finding> {
    let mut counts = figure.cpu_counts();
    counts.retain(|&cpus| cpus > 1 && figure.nodes > 1);
    find(figure, Ratio::SHEAVES_TO_SLUB, &counts, |name| name == "completion")
}
