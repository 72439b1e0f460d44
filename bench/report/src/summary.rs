//! What a user chooses by: each ratio's mean, and the workloads where it is best and worst.

use crate::figure::Figure;
use crate::group::comparisons;
use crate::ratio::Ratio;
use crate::table::Table;

/// The summary of `figure`, if it has a ratio, given how many cores the host has.
pub fn of(figure: &Figure, cores: usize) -> Option<Table> {
    let caption = format!("Summary: {}. Less is better.", figure.quantity.title());
    let mut table = Table::new(caption, ["ratio", "CPUs", "geometric mean", "best", "worst"]);
    for comparison in comparisons(figure) {
        let of = if comparison.is_whole_system { ", whole system" } else { "" };
        for &ratio in comparison.ratios {
            for cpus in figure.compared_cpu_counts() {
                if let Some(cells) = cells(figure, ratio, &comparison.workloads, cpus) {
                    let cpus = format!("{cpus}{}", figure.mark(cpus, cores));
                    table.push([format!("{ratio}{of}"), cpus].into_iter().chain(cells));
                }
            }
        }
    }
    (!table.is_empty()).then_some(table)
}

/// The mean, the best and the worst.
fn cells(figure: &Figure, ratio: Ratio, workloads: &[&str], cpus: usize) -> Option<[String; 3]> {
    let mean = ratio.mean(figure, workloads, cpus)?;
    let on = |name| Some((ratio.of(figure, name, cpus)?.value(), name));
    let mut found = Vec::from_iter(workloads.iter().copied().filter_map(on));
    found.sort_by(|(a, _), (b, _)| a.total_cmp(b));
    let [best, worst] = [found.first()?, found.last()?].map(|(it, name)| format!("{name} {it:.2}"));
    Some([mean.to_string(), best, worst])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::contender::Contender::{Linux, LinuxOnSlub, Slub};
    use crate::figure::Quantity;

    #[test]
    fn inside_linux_comes_first_and_system_calls_have_a_mean_of_their_own() {
        let mut figure = Figure::new(Quantity::Instructions);
        figure.record("pair", Slub, 1, 20.0);
        assert!(of(&figure, 2).is_none());
        for (workload, ours) in [("pair", 30.0), ("larson", 120.0), ("system-forks", 98.0)] {
            figure.record(workload, LinuxOnSlub, 1, ours);
            figure.record(workload, Linux, 1, 100.0);
        }
        let expected = "\
Summary: Guest instructions per operation. Less is better.

| ratio                               | CPUs | geometric mean |              best |             worst |
|-------------------------------------|------|----------------|-------------------|-------------------|
| linux-on-slub / linux               |    1 |           0.60 |         pair 0.30 |       larson 1.20 |
| linux-on-slub / linux, whole system |    1 |           0.98 | system-forks 0.98 | system-forks 0.98 |
| slub / linux                        |    1 |           0.20 |         pair 0.20 |         pair 0.20 |
";
        assert_eq!(of(&figure, 2).unwrap().to_string(), expected);
    }
}
