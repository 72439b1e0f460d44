//! Tables that name the code which writes to shared lines.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use bench_report::{Contender, Table, number};
use sharing_plugin::Lines;

use super::plugin::Counted;
use super::symbols::Symbols;

/// How many functions are named for a workload, and for its worst line.
const NAMED: usize = 3;

/// What one function writes to shared lines.
#[derive(Clone, Copy, Default)]
struct Blame {
    writes: u64,
    lines: u64,
    /// The most that use one of those lines.
    cpus: u32,
}

/// The worst lines and the busiest writers of one allocator, on one number of CPUs.
pub struct Culprits {
    lines: Table,
    writers: Table,
}

impl Culprits {
    pub fn new(contender: Contender, cpus: usize) -> Self {
        let table = |caption, heading: &[&str]| {
            Table::new(format!("{caption}, {contender}, {}", bench_report::cpus(cpus)), heading)
        };
        Self {
            lines: table("The worst line", &["workload", "writes/1000", "CPUs", "written by"]),
            writers: table(
                "The functions that write most to shared lines",
                &["workload", "writes/1000", "lines", "most CPUs on one", "function"],
            ),
        }
    }

    pub fn add(&mut self, workload: &str, counted: &Counted, symbols: &Symbols) {
        let mut names = HashMap::new();
        let mut name = |at| names.entry(at).or_insert_with(|| symbols.name(at)).clone();
        let (worst, rate) = (&counted.round.worst, |writes| number(counted.rate(writes)));
        if worst.writes() > 0 {
            let writers =
                busiest([worst], &mut name).into_iter().map(|(name, _)| format!("`{name}`"));
            let writers = Vec::from_iter(writers).join(", ");
            let row = [workload.into(), rate(worst.writes()), worst.cpus.to_string(), writers];
            self.lines.push(row);
        }
        for (name, Blame { writes, lines, cpus }) in busiest(&counted.round.shared, &mut name) {
            let (lines, cpus, name) = (lines.to_string(), cpus.to_string(), format!("`{name}`"));
            self.writers.push([workload.into(), rate(writes), lines, cpus, name]);
        }
    }

    /// None, if nothing was shared.
    pub fn tables(self) -> impl Iterator<Item = Table> {
        [self.lines, self.writers].into_iter().filter(|table| !table.is_empty())
    }
}

/// The functions that write most to `shared`, the worst first.
fn busiest<'a>(
    shared: impl IntoIterator<Item = &'a Lines>,
    mut name: impl FnMut(u64) -> String,
) -> Vec<(String, Blame)> {
    let mut functions = BTreeMap::<String, Blame>::new();
    for lines in shared {
        let mut writers = BTreeMap::<String, u64>::new();
        for (&address, writes) in &lines.writers {
            *writers.entry(name(address)).or_default() += writes;
        }
        for (name, writes) in writers {
            let blame = functions.entry(name).or_default();
            blame.writes += writes;
            blame.lines += lines.count;
            blame.cpus = blame.cpus.max(lines.cpus);
        }
    }
    let mut functions = Vec::from_iter(functions);
    functions.sort_by_key(|(_, blame)| Reverse(blame.writes));
    functions.truncate(NAMED);
    functions
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_functions_instructions_add_up_and_its_lines_count_once() {
        let shared = [
            Lines { count: 5, cpus: 2, writers: [(10, 4), (11, 4), (20, 7)].into() },
            Lines { count: 1, cpus: 8, writers: [(10, 1)].into() },
        ];
        let found = busiest(&shared, |address| format!("f{}", address / 10));
        let found = found.iter().map(|(name, it)| (&**name, it.writes, it.lines, it.cpus));
        assert_eq!(Vec::from_iter(found), [("f1", 9, 6, 8), ("f2", 7, 5, 2)]);
    }
}
