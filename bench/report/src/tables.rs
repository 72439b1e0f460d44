//! A figure's tables, with a line for each workload.

use std::iter::once;

use crate::contender::Contender;
use crate::figure::{self, Figure, Row, number};
use crate::group::{Comparison, comparisons};
use crate::ratio::{Found, Ratio};
use crate::table::Table;

/// The tables of `figure`, given how many cores the host has.
pub fn of(figure: &Figure, cores: usize) -> Vec<Table> {
    let mut tables = Vec::new();
    if figure.quantity.shows_scaling() {
        tables.extend(figure.allocators().into_iter().map(|it| along_cpus(figure, it)));
    }
    for cpus in figure.compared_cpu_counts() {
        for comparison in comparisons(figure) {
            // An allocator that is alone has had its table.
            if comparison.allocators.len() > 1 || !figure.quantity.shows_scaling() {
                tables.push(across_allocators(figure, &comparison, cpus, cores));
            }
        }
    }
    tables
}

fn along_cpus(figure: &Figure, allocator: Contender) -> Table {
    let counts = figure.cpu_counts();
    let caption = format!("{}, {allocator}", figure.quantity.title());
    let mut table = Table::new(caption, line("workload", counts.iter().copied().map(figure::cpus)));
    for workload in figure.workloads() {
        let cells = counts.iter().map(|&cpus| cell(figure, figure.row(workload, allocator, cpus)));
        table.push(line(workload, cells));
    }
    table
}

fn across_allocators(figure: &Figure, comparison: &Comparison, cpus: usize, cores: usize) -> Table {
    let Comparison { allocators, workloads, ratios, is_whole_system } = comparison;
    let with_mean = |&ratio: &Ratio| Some((ratio, ratio.mean(figure, workloads, cpus)?));
    let (ratios, means): (Vec<Ratio>, Vec<Found>) = ratios.iter().filter_map(with_mean).unzip();

    let of = if *is_whole_system { ": the whole system, by system calls" } else { "" };
    let heading = allocators.iter().map(Contender::to_string);
    let heading = line("workload", heading.chain(ratios.iter().map(Ratio::to_string)));
    let mut table = Table::new(figure.caption(cpus, cores) + of, heading);
    let mark = figure.mark(cpus, cores);
    for workload in workloads {
        let cells = allocators.iter().map(|&it| cell(figure, figure.row(workload, it, cpus)));
        let found = ratios.iter().map(|ratio| ratio.of(figure, workload, cpus));
        let found = found.map(|found| found.as_ref().map(Found::to_string).unwrap_or_default());
        table.push(line(&format!("{workload}{mark}"), cells.chain(found)));
    }
    if !means.is_empty() {
        let blanks = allocators.iter().map(|_| String::new());
        table.push(line("geometric mean", blanks.chain(means.iter().map(Found::to_string))));
    }
    table
}

fn line(name: &str, cells: impl Iterator<Item = String>) -> Vec<String> {
    once(name.to_owned()).chain(cells).collect()
}

fn cell(figure: &Figure, row: Option<&Row>) -> String {
    let Some(row) = row else { return String::new() };
    match row.spread().filter(|_| figure.quantity.is_time()) {
        Some(spread) => format!("{} {:>4}", number(row.median), format!("±{:.0}%", spread * 100.0)),
        None => number(row.median),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::contender::Contender::{Linux, Slub};
    use crate::figure::Quantity;

    #[test]
    fn a_table_gives_spreads_and_ratios_and_marks_cpus_that_the_host_lacks() {
        let mut figure = Figure::new(Quantity::GuestTime);
        for cost in [9.0, 11.0, 10.0, 10.0, 10.0, 10.0] {
            figure.record("pair", Slub, 4, cost);
            figure.record("pair", Linux, 4, 50.0);
        }
        let expected = "\
Nanoseconds per operation in QEMU, 4 CPUs (* the host has 2: this says nothing about scaling)

| workload       |      slub |     linux |      slub / linux |
|----------------|-----------|-----------|-------------------|
| pair *         | 10.0 ±10% | 50.0  ±0% | 0.20 [0.18, 0.22] |
| geometric mean |           |           | 0.20 [0.18, 0.22] |
";
        assert_eq!(of(&figure, 2)[0].to_string(), expected);
        assert!(!of(&figure, 4)[0].to_string().contains('*'));
    }

    #[test]
    fn shared_writes_are_shown_along_the_cpus_and_compared_at_the_most() {
        let mut figure = Figure::new(Quantity::SharedWrites);
        for (workload, cpus, ours) in [("pair", 2, 1.0), ("pair", 8, 3.0), ("larson", 8, 0.0)] {
            figure.record(workload, Slub, cpus, ours);
            figure.record(workload, Linux, cpus, 3.0);
        }
        let [ours, _, compared] = &of(&figure, 2)[..] else { panic!("three tables") };
        assert!(ours.to_string().contains("| pair     |    1.0 |    3.0 |"), "{ours}");
        let expected = "\
Writes to shared cache lines per 1,000 operations, 8 CPUs

| workload       | slub | linux | slub / linux |
|----------------|------|-------|--------------|
| pair           |  3.0 |   3.0 |         1.00 |
| larson         |  0.0 |   3.0 |         0.25 |
| geometric mean |      |       |         0.50 |
";
        assert_eq!(compared.to_string(), expected);
    }
}
