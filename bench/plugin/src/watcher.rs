//! Follows the guest from mark to mark, and decides what each access means.

use crate::instruction::{Event, Mark};
use crate::lines::Table;
use crate::round::Round;
use crate::turn::Turn;

/// A load or a store of the guest.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// The CPU that makes it.
    pub cpu: usize,
    /// Its virtual address.
    pub address: u64,
    /// Its size.
    pub bytes: u64,
    /// The address of the instruction, if it is a store.
    pub writer: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Idle,
    /// This CPU is writing the harness's memory.
    Preparing(usize),
    /// So many CPUs have yet to end the round.
    Counting(usize),
}

#[derive(Clone, Default)]
struct Cpu {
    turn: Turn,
    /// How many returns it takes to leave the function that is not watched.
    skipped_depth: u32,
}

/// All that the plugin knows of a guest.
pub struct Watcher {
    phase: Phase,
    cpus: Vec<Cpu>,
    table: Table,
}

impl Watcher {
    /// For a guest of so many CPUs.
    pub fn new(cpus: usize) -> Self {
        Self { phase: Phase::Idle, cpus: vec![Cpu::default(); cpus], table: Table::new() }
    }

    /// Takes in an event of `cpu`, and returns the round that it ends, if it ends one.
    ///
    /// # Panics
    /// If the harness seems to run within a function that is not watched, which would lose counts.
    #[inline]
    pub fn event(&mut self, cpu: usize, event: Event) -> Option<Round> {
        let Cpu { turn, skipped_depth } = &mut self.cpus[cpu];
        match event {
            Event::Mask | Event::Unmask => turn.is_masked = event == Event::Mask,
            Event::Skip => *skipped_depth = (*skipped_depth).max(1),
            Event::Call => *skipped_depth += u32::from(*skipped_depth > 0),
            Event::Return => *skipped_depth = skipped_depth.saturating_sub(1),
            Event::Mark(mark) => {
                assert_eq!(*skipped_depth, 0, "a function that is not watched did not return");
                return self.mark(cpu, mark);
            }
        }
        None
    }

    fn mark(&mut self, cpu: usize, mark: Mark) -> Option<Round> {
        match (mark, self.phase) {
            (Mark::Preparing, _) => {
                (self.table, self.phase) = (Table::new(), Phase::Preparing(cpu))
            }
            (Mark::Prepared, _) => self.phase = Phase::Idle,
            (Mark::Begin, Phase::Idle) => {
                self.table.start_round();
                self.phase = Phase::Counting(self.cpus.len());
            }
            (Mark::End, Phase::Counting(1)) => {
                self.phase = Phase::Idle;
                return Some(self.table.round());
            }
            (Mark::End, Phase::Counting(left)) => self.phase = Phase::Counting(left - 1),
            (Mark::Begin | Mark::End, _) => {}
        }
        None
    }

    /// Takes in an access, and says whether the next CPU should run. `physical` gives the access's
    /// address in RAM, if it has one.
    #[inline]
    pub fn access(&mut self, access: Access, physical: impl FnOnce() -> Option<u64>) -> bool {
        let Access { cpu, address, bytes, writer } = access;
        let is_watched = self.cpus[cpu].skipped_depth == 0;
        match self.phase {
            Phase::Preparing(preparer) if is_watched && cpu == preparer && writer.is_some() => {
                if let Some(line) = self.table.find(address, physical) {
                    self.table.give_to_harness(line, address, bytes);
                }
            }
            Phase::Counting(_) if is_watched => {
                if let Some(line) = self.table.find(address, physical) {
                    self.table.record(line, address, cpu, writer);
                }
            }
            _ => {}
        }
        self.cpus.len() > 1 && self.cpus[cpu].turn.ends_with(address, writer.is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Lines;

    /// Memory is mapped twice: from 0, and from here.
    const ALIAS: u64 = 1 << 40;

    impl Watcher {
        fn touch(&mut self, cpu: usize, address: u64, writer: Option<u64>) {
            self.access(Access { cpu, address, bytes: 8, writer }, || Some(address % ALIAS));
        }

        fn round_of(&mut self, work: impl FnOnce(&mut Self)) -> Round {
            self.event(0, Event::Mark(Mark::Begin));
            self.event(1, Event::Mark(Mark::Begin));
            assert_eq!(self.event(1, Event::Mark(Mark::End)), None);
            work(self);
            self.event(0, Event::Mark(Mark::End)).unwrap()
        }
    }

    #[test]
    fn a_write_counts_if_another_cpu_uses_its_physical_line_before_or_after() {
        let round = Watcher::new(2).round_of(|watcher| {
            watcher.touch(0, 0, Some(1));
            watcher.touch(1, ALIAS + 56, None);
            watcher.touch(0, 0, Some(2));
            watcher.touch(0, 64, Some(3));
            watcher.touch(0, 128, None);
            watcher.touch(1, 128, None);
        });
        let line = Lines { count: 1, cpus: 2, writers: [(1, 1), (2, 1)].into() };
        assert_eq!(round, Round { shared: vec![line.clone()], worst: line });
    }

    #[test]
    fn a_use_in_another_round_is_no_sharing() {
        let mut watcher = Watcher::new(2);
        for cpu in [0, 1] {
            assert_eq!(watcher.round_of(|watcher| watcher.touch(cpu, 0, Some(1))).writes(), 0);
        }
    }

    #[test]
    fn the_words_that_the_harness_wrote_are_left_out_but_not_their_neighbours() {
        let mut watcher = Watcher::new(2);
        watcher.event(0, Event::Mark(Mark::Preparing));
        watcher.touch(0, 8, Some(1));
        watcher.touch(0, 16, None);
        watcher.touch(1, 16, Some(1));
        watcher.event(0, Event::Mark(Mark::Prepared));
        for (address, writes) in [(8, 0), (16, 2)] {
            let both =
                |watcher: &mut Watcher| (0..2).for_each(|cpu| watcher.touch(cpu, address, Some(1)));
            assert_eq!(watcher.round_of(both).writes(), writes);
        }
    }

    #[test]
    fn a_skipped_function_and_its_callees_are_not_watched() {
        let round = Watcher::new(2).round_of(|watcher| {
            watcher.touch(1, 0, None);
            for (event, writer) in
                [Event::Skip, Event::Call, Event::Return, Event::Return].into_iter().zip(1..)
            {
                watcher.event(0, event);
                watcher.touch(0, 0, Some(writer));
            }
        });
        assert_eq!(round.worst.writers, [(4, 1)].into());
    }
}
