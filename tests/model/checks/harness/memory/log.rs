//! Finding data races: two accesses to one byte, of which one is a write and one is not atomic,
//! and neither happens before the other.

use std::fmt;
use std::ops::Range;

use slub::CpuId;

use super::clock::{Clock, Epoch};
use crate::harness::machine::CPUS;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Load,
    Store,
    Read,
    Write,
}

impl Kind {
    fn conflicts_with(self, other: Self) -> bool {
        use Kind::*;
        matches!((self, other), (Write, _) | (_, Write) | (Read, Store) | (Store, Read))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Load => "an atomic load",
            Self::Store => "an atomic store",
            Self::Read => "a plain read",
            Self::Write => "a plain write",
        }
    }
}

#[derive(Clone, Copy)]
pub struct DataRace {
    earlier: (CpuId, Kind),
    later: (CpuId, Kind),
    offset: usize,
}

impl fmt::Display for DataRace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [earlier, later] =
            [self.earlier, self.later].map(|(cpu, kind)| format!("{} on CPU {cpu}", kind.name()));
        write!(f, "data race at offset {:#x}: {later} is not ordered after {earlier}", self.offset)
    }
}

struct Entry {
    epoch: Epoch,
    kind: Kind,
    range: Range<usize>,
}

/// Each CPU's accesses, oldest first.
#[derive(Default)]
pub struct Log {
    entries: [Vec<Entry>; CPUS],
    pub first_race: Option<DataRace>,
}

impl Log {
    pub fn add(&mut self, cpu: CpuId, clock: Clock, kind: Kind, range: Range<usize>) {
        let race_with = |other: CpuId| {
            let entries = self.entries[other.index()].iter().rev();
            entries.take_while(|entry| entry.epoch > clock.epoch(other)).find_map(|entry| {
                let offset = range.start.max(entry.range.start);
                let overlaps = offset < range.end.min(entry.range.end);
                let race = DataRace { earlier: (other, entry.kind), later: (cpu, kind), offset };
                (overlaps && kind.conflicts_with(entry.kind)).then_some(race)
            })
        };
        self.first_race = self.first_race.or_else(|| (0..CPUS).map(CpuId::new).find_map(race_with));
        self.entries[cpu.index()].push(Entry { epoch: clock.epoch(cpu), kind, range });
    }
}
