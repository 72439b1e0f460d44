//! Whether the rows of one run meet the targets.

use std::iter::once;

use super::catalog::{self, BEYOND_CORE};
use super::figure::Figure;
use super::ratio::Found;
use super::statistics::{Estimate, FEWEST_FOR_AN_INTERVAL, Interval};
use super::table::Table;
use super::targets::{Bound, Finding, Scope, TARGETS, Target};

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    /// The whole interval is within the bound.
    Met,
    /// The bound is inside the interval, or there is no interval.
    Undecided,
    /// The whole interval is beyond the bound.
    Missed,
}

impl Verdict {
    fn on(found: &Found, bound: Bound) -> Self {
        match found.estimate().interval() {
            Some(Interval { high, .. }) if bound.admits(high) => Self::Met,
            Some(Interval { low, .. }) if !bound.admits(low) => Self::Missed,
            _ => Self::Undecided,
        }
    }

    fn word(self) -> &'static str {
        match self {
            Self::Met => "met",
            Self::Undecided => "undecided",
            Self::Missed => "MISSED",
        }
    }
}

/// The ratio that decides `target`, and the words for it.
fn deciding(target: &Target, findings: &[Finding]) -> Option<(Found, String)> {
    match target.scope {
        Scope::Mean => {
            let mean = Found::mean(findings.iter().map(|finding| &finding.ratio))?;
            let words = format!("geometric mean {mean}");
            Some((mean, words))
        }
        Scope::Each => {
            let verdict = |finding: &Finding| Verdict::on(&finding.ratio, target.bound);
            let value = |finding: &Finding| finding.ratio.estimate().value();
            let Finding { ratio, place, .. } = findings
                .iter()
                .max_by(|a, b| verdict(a).cmp(&verdict(b)).then(value(a).total_cmp(&value(b))))?;
            Some((ratio.clone(), format!("worst {ratio} ({place})")))
        }
    }
}

/// A line of the table: what, the bound, the result, the verdict.
fn line(text: String, target: &Target, findings: &[Finding]) -> Vec<String> {
    let (result, verdict) = match deciding(target, findings) {
        Some((ratio, mut result)) => {
            if let Estimate::Rough(_) = ratio.estimate() {
                result += &format!(", in under {FEWEST_FOR_AN_INTERVAL} passes");
            }
            (result, Verdict::on(&ratio, target.bound).word())
        }
        None => (String::new(), "not measured"),
    };
    vec![text, target.bound.to_string(), result, verdict.into()]
}

/// A target is judged over all the workloads that ran, and again over the core ones if that changes
/// its result.
fn lines(target: &Target, figure: &Figure) -> Vec<Vec<String>> {
    let mut findings = (target.findings)(figure);
    let all = line(target.text.into(), target, &findings);
    findings.retain(|finding| catalog::is_core(&finding.workload));
    let core = line(format!("the same, without {}", BEYOND_CORE.join(", ")), target, &findings);
    if findings.is_empty() || core[1..] == all[1..] { vec![all] } else { vec![all, core] }
}

/// The verdicts on the targets that `figures` bear on.
pub fn verdicts(figures: &[Figure]) -> Table {
    let judge = |target: &'static Target| {
        let figure = figures.iter().find(|figure| figure.quantity == target.quantity);
        figure.into_iter().flat_map(|figure| lines(target, figure))
    };
    let heading = ["target", "bound", "result", "verdict"].map(String::from).to_vec();
    let mut caption = String::from("Targets, judged on the rows above");
    if figures.iter().any(|figure| !figure.quantity.is_counted()) {
        caption += ". A ratio is the median of paired samples, with its 95% interval in brackets. \
                    A target is met or missed only if the whole interval says so.";
    }
    Table { caption, lines: once(heading).chain(TARGETS.iter().flat_map(judge)).collect() }
}

#[cfg(test)]
mod tests {
    use crate::bench::contender::Contender::{self, *};
    use crate::bench::figure::Quantity;

    use super::*;

    /// The lines of the targets that were measured.
    fn judged(figure: Figure) -> Vec<String> {
        let lines = verdicts(&[figure]).lines.into_iter().skip(1);
        lines.filter(|line| line[3] != "not measured").map(|line| line.join(" | ")).collect()
    }

    fn counts(quantity: Quantity, cpus: usize, rows: &[(&str, Contender, f64)]) -> Figure {
        let mut figure = Figure::new(quantity);
        rows.iter().for_each(|&(name, allocator, cost)| figure.record(name, allocator, cpus, cost));
        figure
    }

    #[test]
    fn a_count_is_judged_by_its_worst_workload_or_by_its_mean_and_only_if_measured() {
        let ours = [("pair-call", 42.0), ("bulk-16", 21.0), ("larson", 84.0), ("rcu-churn", 90.0)];
        let rows = ours.map(|(name, ours)| [(name, Slub, ours), (name, Linux, 100.0)]);
        assert_eq!(
            judged(counts(Quantity::Instructions, 1, rows.as_flattened())),
            [
                "slub / linux on pair-call | 0.42 or less | worst 0.42 (pair-call, 1 CPU) | met",
                "slub / linux on every other workload | 0.70 or less | worst 0.90 (rcu-churn, 1 CPU) | MISSED",
                "the same, without completion, rcu-churn | 0.70 or less | worst 0.84 (larson, 1 CPU) | MISSED",
                "slub / linux on all workloads | 0.43 or less | geometric mean 0.51 | MISSED",
                "the same, without completion, rcu-churn | 0.43 or less | geometric mean 0.42 | met",
            ]
        );
    }

    #[test]
    fn a_sampled_target_is_met_or_missed_only_if_its_whole_interval_is() {
        let verdict = |ratios: &[f64]| {
            let mut figure = Figure::new(Quantity::Latency);
            for &ratio in ratios {
                figure.record("trace-files", Sheaves, 1, ratio);
                figure.record("trace-files", Mimalloc, 1, 1.0);
            }
            let [line] = &judged(figure)[..] else { panic!("one target") };
            line.split_once("1.50 or less | worst ").unwrap().1.replace(" (trace-files, 1 CPU)", "")
        };
        assert_eq!(verdict(&[1.0, 1.1, 1.2, 1.2, 1.4, 1.5]), "1.20 [1.00, 1.50] | met");
        assert_eq!(verdict(&[1.0, 1.1, 1.2, 1.2, 1.4, 1.6]), "1.20 [1.00, 1.60] | undecided");
        assert_eq!(verdict(&[1.5, 2.0, 2.0, 2.0, 2.0, 3.0]), "2.00 [1.50, 3.00] | undecided");
        assert_eq!(verdict(&[1.6, 2.0, 2.0, 2.0, 2.0, 3.0]), "2.00 [1.60, 3.00] | MISSED");
        assert_eq!(verdict(&[1.0; 5]), "1.00, in under 6 passes | undecided");
    }

    #[test]
    fn one_workload_that_surely_misses_outweighs_a_worse_one_that_may_not() {
        let mut figure = Figure::new(Quantity::Memory);
        for wild in [1.0, 3.0, 3.0, 3.0, 3.0, 3.0] {
            for (name, ours) in [("trace-web", wild), ("trace-forks", 1.3)] {
                figure.record(name, Sheaves, 1, ours);
                figure.record(name, Mimalloc, 1, 1.0);
            }
        }
        assert!(judged(figure)[0].ends_with("1.30 [1.30, 1.30] (trace-forks, 1 CPU) | MISSED"));
    }

    #[test]
    fn completion_is_judged_only_across_nodes() {
        let rows = [("completion", Slub, 999.0), ("completion", Sheaves, 99.0)];
        let figure = || counts(Quantity::LockedInstructions, 2, &rows);
        assert!(judged(figure()).is_empty());
        let across = judged(Figure { nodes: 2, ..figure() });
        assert!(across[0].ends_with("0.25 or less | worst 0.10 (completion, 2 CPUs) | met"));
    }

    #[test]
    fn shared_writes_are_judged_at_64_cpus_against_the_better_linux() {
        let rows = [(Slub, 89.0), (Sheaves, 29.0), (Linux, 99.0), (Linux7, 49.0)];
        let rows = rows.map(|(allocator, writes)| ("larson", allocator, writes));
        assert!(judged(counts(Quantity::SharedWrites, 32, &rows)).is_empty());
        let lines = judged(counts(Quantity::SharedWrites, 64, &rows));
        assert!(lines[0].ends_with("1.00 or less | worst 0.90 (larson, 64 CPUs) | met"));
        assert!(lines[1].ends_with("0.50 or less | geometric mean 0.60 | MISSED"));
    }
}
