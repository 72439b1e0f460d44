//! The report's tables: which allocators, ratios and workloads each one has.

use std::fmt;
use std::iter::once;

use slub_tools::table::{self, Style};

use super::catalog::WHOLE_SYSTEM;
use super::contender::Contender::{self, *};
use super::figure::{self, Figure, Quantity, Ratio, Row, geometric_mean, number};

/// Text in the first column, and figures in the others.
pub struct Table {
    pub caption: String,
    /// The first is the heading.
    pub lines: Vec<Vec<String>>,
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n\n{}", self.caption, table::draw(&self.lines, Style::Markdown))
    }
}

/// Allocators that share a table, and the ratios between them.
struct Group {
    allocators: &'static [Contender],
    ratios: &'static [Ratio],
    /// Whether it shows the whole-system loads, and not the others.
    is_whole_system: bool,
}

impl Group {
    fn workloads<'a>(&self, figure: &'a Figure) -> Vec<&'a str> {
        let mut workloads = figure.workloads();
        workloads.retain(|name| name.starts_with(WHOLE_SYSTEM) == self.is_whole_system);
        workloads
    }
}

const IN_GUEST: Group = Group {
    allocators: &[Slub, Sheaves, Linux, Slab, Slob],
    ratios: &[Ratio::TO_LINUX, Ratio::SHEAVES_TO_LINUX],
    is_whole_system: false,
};
const IN_LINUX: Group = Group {
    allocators: &[Linux, LinuxOnSlub, LinuxOnSheaves],
    ratios: &[Ratio::IN_LINUX, Ratio::SHEAVES_IN_LINUX],
    is_whole_system: false,
};
const WHOLE_LINUX: Group = Group { is_whole_system: true, ..IN_LINUX };
const BESIDE_MALLOCS: Group = Group {
    allocators: &[Slub, Sheaves, Mimalloc, Jemalloc, Snmalloc, Glibc, CasFloor],
    ratios: &[Ratio::SHEAVES_TO_SLUB, Ratio::SHEAVES_TO_MIMALLOC],
    is_whole_system: false,
};
const BESIDE_NO_STD: Group = Group {
    allocators: &[Slub, Talc, Rlsf, BuddySystem, BuddySlab, Slab, Slob],
    ratios: &[Ratio::TO_NO_STD],
    is_whole_system: false,
};

const HARDENED: Group = Group {
    allocators: &[Slub, Encoded, Shuffled, RandomKmalloc, InitOnAlloc, InitOnFree],
    ratios: &[],
    is_whole_system: false,
};

/// A figure's tables, given how many cores the host has.
pub fn tables(figure: &Figure, cores: usize) -> Vec<Table> {
    let measured = figure.allocators();
    if figure.quantity.shows_scaling() {
        return measured.into_iter().map(|allocator| along_cpus(figure, allocator)).collect();
    }
    let mut groups = match figure.quantity {
        Quantity::Instructions | Quantity::GuestTime => vec![IN_GUEST, IN_LINUX],
        _ => vec![BESIDE_MALLOCS, BESIDE_NO_STD, HARDENED],
    };
    // A group's first allocator is in others too, so `slub` alone gets only the first table.
    if measured == [Slub] {
        groups.truncate(1);
    } else {
        groups.retain(|group| group.allocators[1..].iter().any(|a| measured.contains(a)));
    }
    if measured.contains(&Slub) && groups.iter().all(|group| group.allocators[0] != Slub) {
        groups.insert(0, IN_GUEST);
    }
    groups.push(WHOLE_LINUX);
    groups.retain(|group| !group.workloads(figure).is_empty());
    let at = |cpus| groups.iter().map(move |group| across_allocators(figure, group, cpus, cores));
    figure.cpu_counts().into_iter().flat_map(at).collect()
}

/// A title for the rows of one number of CPUs, which says if they mean little.
pub fn caption(quantity: Quantity, cpus: usize, cores: usize) -> String {
    let caption = format!("{}, {}", quantity.title(), figure::cpus(cpus));
    if quantity.is_time() && cpus > cores {
        format!("{caption} (* the host has {cores}: this says nothing about scaling)")
    } else {
        caption
    }
}

fn across_allocators(figure: &Figure, group: &Group, cpus: usize, cores: usize) -> Table {
    let workloads = group.workloads(figure);
    let mark = if figure.quantity.is_time() && cpus > cores { " *" } else { "" };
    let names = workloads.iter().map(|workload| format!("{workload}{mark}"));
    let mut columns = vec![column("workload", names, "geometric mean".into())];
    for &allocator in group.allocators.iter().filter(|a| figure.allocators().contains(a)) {
        let cells =
            workloads.iter().map(|workload| cell(figure, figure.row(workload, allocator, cpus)));
        columns.push(column(allocator.name(), cells, String::new()));
    }
    let values = columns.len();
    for ratio in group.ratios {
        let ratios: Vec<_> = workloads.iter().map(|w| ratio.of(figure, w, cpus)).collect();
        if let Some(mean) = geometric_mean(&ratios.iter().flatten().copied().collect::<Vec<_>>()) {
            let cells = ratios.iter().map(|r| r.map_or(String::new(), |r| format!("{r:.2}")));
            columns.push(column(ratio.label, cells, format!("{mean:.2}")));
        }
    }
    let lines = 1 + workloads.len() + usize::from(columns.len() > values);
    let line = |line: usize| columns.iter().map(|column| column[line].clone()).collect();
    let of = if group.is_whole_system { ": the whole system, by system calls" } else { "" };
    Table {
        caption: caption(figure.quantity, cpus, cores) + of,
        lines: (0..lines).map(line).collect(),
    }
}

fn column(heading: &str, cells: impl Iterator<Item = String>, foot: String) -> Vec<String> {
    once(heading.to_owned()).chain(cells).chain([foot]).collect()
}

fn along_cpus(figure: &Figure, allocator: Contender) -> Table {
    let counts = figure.cpu_counts();
    let heading = once("workload".to_owned()).chain(counts.iter().copied().map(figure::cpus));
    let line = |workload: &str| {
        let cells = counts.iter().map(|&cpus| cell(figure, figure.row(workload, allocator, cpus)));
        once(workload.to_owned()).chain(cells).collect()
    };
    Table {
        caption: format!("{}, {allocator}", figure.quantity.title()),
        lines: once(heading.collect()).chain(figure.workloads().into_iter().map(line)).collect(),
    }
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

    #[test]
    fn a_table_gives_spreads_and_ratios_and_marks_cpus_that_the_host_lacks() {
        let mut figure = Figure::new(Quantity::GuestTime);
        for (allocator, cost) in [(Slub, 9.0), (Slub, 11.0), (Linux, 40.0)] {
            figure.record("pair", allocator, 4, cost);
        }
        let expected = "\
Nanoseconds per operation in QEMU, 4 CPUs (* the host has 2: this says nothing about scaling)

| workload       |      slub | linux | slub / linux |
| -------------- | --------: | ----: | -----------: |
| pair *         | 10.0 ±10% |  40.0 |         0.25 |
| geometric mean |           |       |         0.25 |
";
        assert_eq!(tables(&figure, 2)[0].to_string(), expected);
        assert!(!tables(&figure, 4)[0].to_string().contains('*'));
    }
}
