//! The project's targets, and a verdict on each from the rows of one run.

use std::iter::once;

use super::catalog::{TEN_TIMES, WHOLE_SYSTEM};
use super::contender::Contender::{Sheaves, Slub};
use super::figure::{self, Figure, Quantity, Ratio, geometric_mean};
use super::table::Table;

/// The ratios that a target bounds, each with where it was found.
type Ratios = Vec<(String, f64)>;

#[derive(Clone, Copy)]
enum Bound {
    AtMost(f64),
    Below(f64),
    MeanAtMost(f64),
}

struct Target {
    quantity: Quantity,
    text: &'static str,
    bound: Bound,
    ratios: fn(&Figure) -> Ratios,
}

const TARGETS: [Target; 16] = [
    Target {
        quantity: Quantity::Instructions,
        text: "slub / linux on pair and kmalloc-pair",
        bound: Bound::AtMost(0.40),
        ratios: |figure| ratios(figure, Ratio::TO_LINUX, &[1], is_pair),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "slub / linux on every other workload",
        bound: Bound::AtMost(0.70),
        ratios: |figure| ratios(figure, Ratio::TO_LINUX, &[1], |name| !is_pair(name)),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "slub with ten times the live objects",
        bound: Bound::AtMost(1.10),
        ratios: with_ten_times_the_objects,
    },
    Target {
        quantity: Quantity::Instructions,
        text: "linux-on-slub / linux on pair and kmalloc-pair",
        bound: Bound::AtMost(0.60),
        ratios: |figure| ratios(figure, Ratio::IN_LINUX, &[1], is_pair),
    },
    Target {
        quantity: Quantity::Instructions,
        text: "linux-on-slub / linux on all workloads",
        bound: Bound::MeanAtMost(0.70),
        ratios: |figure| {
            ratios(figure, Ratio::IN_LINUX, &[1], |name| !name.starts_with(WHOLE_SYSTEM))
        },
    },
    Target {
        quantity: Quantity::Instructions,
        text: "linux-on-slub / linux on any workload",
        bound: Bound::AtMost(1.00),
        ratios: |figure| {
            ratios(figure, Ratio::IN_LINUX, &[1], |name| !name.starts_with(WHOLE_SYSTEM))
        },
    },
    Target {
        quantity: Quantity::Instructions,
        text: "linux-on-slub / linux on whole-system loads",
        bound: Bound::Below(1.0),
        ratios: |figure| {
            ratios(figure, Ratio::IN_LINUX, &[1], |name| name.starts_with(WHOLE_SYSTEM))
        },
    },
    Target {
        quantity: Quantity::GuestTime,
        text: "slub / linux at 1 and 2 CPUs",
        bound: Bound::Below(1.0),
        ratios: |figure| ratios(figure, Ratio::TO_LINUX, &[1, 2], |_| true),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub / cas-floor on pair",
        bound: Bound::AtMost(1.15),
        ratios: |figure| ratios(figure, Ratio::TO_FLOOR, &[1, 2], |name| name == "pair"),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub / best no_std peer at 2 threads",
        bound: Bound::Below(1.0),
        ratios: |figure| ratios(figure, Ratio::TO_NO_STD, &[2], |_| true),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub / best no_std peer at 2 threads",
        bound: Bound::MeanAtMost(0.5),
        ratios: |figure| ratios(figure, Ratio::TO_NO_STD, &[2], |_| true),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub-sheaves / mimalloc at 1 and 2 threads",
        bound: Bound::MeanAtMost(1.0),
        ratios: |figure| ratios(figure, Ratio::SHEAVES_TO_MIMALLOC, &[1, 2], |_| true),
    },
    Target {
        quantity: Quantity::NativeTime,
        text: "slub-sheaves / slub on producer-consumer",
        bound: Bound::AtMost(1.0),
        ratios: |figure| ratios(figure, Ratio::SHEAVES_TO_SLUB, &[2], |w| w == "producer-consumer"),
    },
    Target {
        quantity: Quantity::Memory,
        text: "peak memory, slub-sheaves / slub on trace-files",
        bound: Bound::AtMost(1.25),
        ratios: |figure| ratios(figure, Ratio::SHEAVES_TO_SLUB, &[1, 2], |w| w == "trace-files"),
    },
    Target {
        quantity: Quantity::Locks,
        text: "locks of CPU-local work, to those of 1 CPU",
        bound: Bound::AtMost(1.10),
        ratios: growth_of_local_work,
    },
    Target {
        quantity: Quantity::LockedInstructions,
        text: "locked instructions of CPU-local work, to those of 1 CPU",
        bound: Bound::AtMost(1.10),
        ratios: growth_of_local_work,
    },
];

fn is_pair(workload: &str) -> bool {
    matches!(workload, "pair" | "kmalloc-pair")
}

fn place(workload: &str, cpus: usize) -> String {
    format!("{workload}, {}", figure::cpus(cpus))
}

fn ratios(figure: &Figure, ratio: Ratio, cpus: &[usize], wanted: fn(&str) -> bool) -> Ratios {
    let at = |name, cpus| Some((place(name, cpus), ratio.of(figure, name, cpus)?));
    let workloads = figure.workloads().into_iter().filter(|name| wanted(name));
    workloads.flat_map(|name| cpus.iter().filter_map(move |&cpus| at(name, cpus))).collect()
}

fn with_ten_times_the_objects(figure: &Figure) -> Ratios {
    let cost = |name| figure.median(name, Slub, 1);
    let ratio = |name| Some((place(name, 1), cost(name)? / cost(name.strip_suffix(TEN_TIMES)?)?));
    figure.workloads().into_iter().filter_map(ratio).collect()
}

fn growth_of_local_work(figure: &Figure) -> Ratios {
    let is_local = |name: &str| ["pair", "bulk", "fill-drain"].iter().any(|w| name.contains(w));
    let rows = figure.rows.iter().filter(|row| row.cpus > 1 && is_local(&row.workload));
    rows.filter_map(|row| {
        let alone = figure.median(&row.workload, row.allocator, 1)?;
        let sheaves = if row.allocator == Sheaves { ", sheaves" } else { "" };
        // One more in a thousand on each side, so that none against none is flat.
        Some((place(&row.workload, row.cpus) + sheaves, (row.median + 1.0) / (alone + 1.0)))
    })
    .collect()
}

impl Target {
    /// The line of the table: what, the bound, the result, the verdict.
    fn judge(&self, figure: &Figure) -> Vec<String> {
        let ratios = (self.ratios)(figure);
        let worst = ratios.iter().max_by(|a, b| a.1.total_cmp(&b.1));
        let worst = worst.map(|(place, ratio)| (*ratio, format!("worst {ratio:.2} ({place})")));
        let mean = geometric_mean(&ratios.iter().map(|(_, ratio)| *ratio).collect::<Vec<_>>());
        let mean = mean.map(|mean| (mean, format!("geometric mean {mean:.2}")));
        let (bound, found) = match self.bound {
            Bound::AtMost(most) => {
                (format!("{most:.2} or less"), worst.map(|(r, s)| (r <= most, s)))
            }
            Bound::Below(limit) => {
                (format!("below {limit:.2}"), worst.map(|(r, s)| (r < limit, s)))
            }
            Bound::MeanAtMost(most) => {
                (format!("{most:.2} or less"), mean.map(|(r, s)| (r <= most, s)))
            }
        };
        let (result, verdict) = match found {
            Some((true, result)) => (result, "met"),
            Some((false, result)) => (result, "MISSED"),
            None => (String::new(), "not measured"),
        };
        vec![self.text.into(), bound, result, verdict.into()]
    }
}

/// The verdicts on the targets that `figures` bear on.
pub fn verdicts(figures: &[Figure]) -> Table {
    let judge = |target: &Target| {
        figures.iter().find(|figure| figure.quantity == target.quantity).map(|f| target.judge(f))
    };
    let heading = ["target", "bound", "result", "verdict"].map(String::from).to_vec();
    Table {
        caption: "Targets, judged on the rows above".into(),
        lines: once(heading).chain(TARGETS.iter().filter_map(judge)).collect(),
    }
}

#[cfg(test)]
mod tests {
    use crate::bench::contender::Contender::Linux;

    use super::*;

    #[test]
    fn a_target_is_judged_by_its_worst_workload_and_only_if_measured() {
        let mut figure = Figure::new(Quantity::Instructions);
        for (workload, ours) in [("pair", 40.0), ("bulk-16", 50.0), ("larson", 71.0)] {
            figure.record(workload, Slub, 1, ours);
            figure.record(workload, Linux, 1, 100.0);
        }
        let table = verdicts(&[figure]);
        let found: Vec<_> = table.lines[1..].iter().map(|line| [&*line[2], &*line[3]]).collect();
        assert_eq!(
            found,
            [
                ["worst 0.40 (pair, 1 CPU)", "met"],
                ["worst 0.71 (larson, 1 CPU)", "MISSED"],
                ["", "not measured"],
                ["", "not measured"],
                ["", "not measured"],
                ["", "not measured"],
                ["", "not measured"],
            ]
        );
    }
}
