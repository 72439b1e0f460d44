//! The report's tables: which allocators, ratios and workloads each one has.

use std::fmt;
use std::iter::once;

use slub_tools::table::{self, Style};

use super::catalog::{self, BEYOND_CORE, WHOLE_SYSTEM};
use super::contender::Contender::{self, *};
use super::figure::{self, Figure, Quantity, Row, number};
use super::ratio::{Found, Ratio};

/// Text in the first column, and figures in the others.
pub struct Table {
    pub caption: String,
    /// The first is the heading.
    pub lines: Vec<Vec<String>>,
}

impl Table {
    /// The first column names the workloads. What the others have below those are means.
    fn of_columns(caption: String, mut columns: Vec<Vec<String>>) -> Self {
        let height = columns.iter().map(Vec::len).max().unwrap_or(0);
        columns[0].extend(["geometric mean".into(), format!("without {}", BEYOND_CORE.join(", "))]);
        let cell = |column: &[String], line: usize| column.get(line).cloned().unwrap_or_default();
        let line = |line: usize| columns.iter().map(|column| cell(column, line)).collect();
        Self { caption, lines: (0..height).map(line).collect() }
    }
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
    allocators: &[Slub, Sheaves, Linux, Linux7, Slab, Slob],
    ratios: &[Ratio::TO_LINUX, Ratio::SHEAVES_TO_LINUX, Ratio::SHEAVES_TO_LINUX_7],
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
    ratios: &[Ratio::TO_TALC_AND_RLSF, Ratio::TO_NO_STD_PEERS, Ratio::TO_ALL_NO_STD],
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
        let counts = measured.into_iter().map(|allocator| along_cpus(figure, allocator));
        let ratios = ratios_along_cpus(figure).iter();
        return counts.chain(ratios.filter_map(|&ratio| ratio_along_cpus(figure, ratio))).collect();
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
    let mut columns = vec![column("workload", names)];
    for &allocator in group.allocators.iter().filter(|a| figure.allocators().contains(a)) {
        let cells =
            workloads.iter().map(|workload| cell(figure, figure.row(workload, allocator, cpus)));
        columns.push(column(allocator.name(), cells));
    }
    let ratios = group.ratios.iter();
    columns.extend(ratios.filter_map(|&r| ratio_column(r.label, figure, r, &workloads, cpus)));
    let of = if group.is_whole_system { ": the whole system, by system calls" } else { "" };
    Table::of_columns(caption(figure.quantity, cpus, cores) + of, columns)
}

fn column(heading: &str, cells: impl Iterator<Item = String>) -> Vec<String> {
    once(heading.to_owned()).chain(cells).collect()
}

/// `ratio` on each workload, if there is any. Below are their mean, and that of the core workloads
/// if there are others too.
fn ratio_column(
    heading: &str,
    figure: &Figure,
    ratio: Ratio,
    workloads: &[&str],
    cpus: usize,
) -> Option<Vec<String>> {
    let mut cells: Vec<_> = workloads.iter().map(|name| ratio.of(figure, name, cpus)).collect();
    let core = cells.iter().zip(workloads).filter(|(_, name)| catalog::is_core(name));
    let has_others = (1..workloads.len()).contains(&core.clone().count());
    let of_core = Found::mean(core.flat_map(|(ratio, _)| ratio));
    cells.push(Some(Found::mean(cells.iter().flatten())?));
    cells.extend(has_others.then_some(of_core));
    let text = |cell: &Option<Found>| cell.as_ref().map(Found::to_string).unwrap_or_default();
    Some(column(heading, cells.iter().map(text)))
}

/// The ratios that get a table of their own.
fn ratios_along_cpus(figure: &Figure) -> &'static [Ratio] {
    match figure.quantity {
        Quantity::SharedWrites => &[Ratio::TO_LINUX, Ratio::SHEAVES_TO_BETTER_LINUX],
        Quantity::LockedInstructions if figure.nodes > 1 => &[Ratio::SHEAVES_TO_SLUB],
        _ => &[],
    }
}

fn ratio_along_cpus(figure: &Figure, ratio: Ratio) -> Option<Table> {
    let workloads = figure.workloads();
    let at = |cpus| ratio_column(&figure::cpus(cpus), figure, ratio, &workloads, cpus);
    let names = column("workload", workloads.iter().copied().map(String::from));
    let columns = Vec::from_iter(once(names).chain(figure.cpu_counts().into_iter().filter_map(at)));
    let caption = format!("{}, {}, with 1 added to each", figure.quantity.title(), ratio.label);
    (columns.len() > 1).then(|| Table::of_columns(caption, columns))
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
        for cost in [9.0, 11.0, 10.0, 10.0, 10.0, 10.0] {
            figure.record("pair", Slub, 4, cost);
            figure.record("pair", Linux, 4, 50.0);
        }
        let expected = "\
Nanoseconds per operation in QEMU, 4 CPUs (* the host has 2: this says nothing about scaling)

| workload       |      slub |     linux |      slub / linux |
| -------------- | --------: | --------: | ----------------: |
| pair *         | 10.0 ±10% | 50.0  ±0% | 0.20 [0.18, 0.22] |
| geometric mean |           |           | 0.20 [0.18, 0.22] |
";
        assert_eq!(tables(&figure, 2)[0].to_string(), expected);
        assert!(!tables(&figure, 4)[0].to_string().contains('*'));
    }

    #[test]
    fn shared_writes_get_a_table_of_each_ratio_with_both_means() {
        let mut figure = Figure::new(Quantity::SharedWrites);
        for (workload, ours) in [("pair", 3.0), ("completion", 0.0)] {
            figure.record(workload, Slub, 8, ours);
            figure.record(workload, Linux, 8, 3.0);
        }
        let expected = "\
Writes to shared cache lines per 1,000 operations, slub / linux, with 1 added to each

| workload                      | 8 CPUs |
| ----------------------------- | -----: |
| pair                          |   1.00 |
| completion                    |   0.25 |
| geometric mean                |   0.50 |
| without completion, rcu-churn |   1.00 |
";
        let [_, _, ratios] = &tables(&figure, 2)[..] else {
            panic!("two of counts, one of ratios")
        };
        assert_eq!(ratios.to_string(), expected);
    }
}
