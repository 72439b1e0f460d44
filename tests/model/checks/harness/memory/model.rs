//! What each access does to the clocks, the histories and the log.
//!
//! The arena itself always holds each location's last store in modification order.

use std::collections::BTreeMap;
use std::ops::Range;
use std::{array, fmt, mem};

use portable_atomic::Ordering::{self, AcqRel, Acquire, Relaxed, Release, SeqCst};
use portable_atomic::{Access, Operation};
use slub::CpuId;

use super::clock::Clock;
use super::history::{History, Store};
use super::log::{DataRace, Kind, Log};
use super::snapshot::Snapshot;
use crate::harness::arena::Arena;
use crate::harness::machine::CPUS;

const WORD: usize = size_of::<usize>();

/// An access that sequential consistency would not allow: a load of a store that is not the last,
/// or a store that takes effect before an earlier one.
pub struct Reordering {
    cpu: CpuId,
    kind: Kind,
    offset: usize,
    /// How many stores it missed.
    behind: usize,
}

impl fmt::Display for Reordering {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cpu, kind, offset, behind } = self;
        let kind = kind.name();
        write!(f, "{kind} at offset {offset:#x} on CPU {cpu} was {behind} behind the last store")
    }
}

/// The memory of one schedule. Ranges are offsets into the arena.
pub struct Memory {
    snapshot: Snapshot,
    clocks: [Clock; CPUS],
    histories: BTreeMap<usize, History>,
    log: Log,
    /// Given a number of alternatives, picks one.
    choose: Box<dyn Fn(usize) -> usize>,
    bound: usize,
    reorderings: Vec<Reordering>,
    is_stale: [bool; CPUS],
}

impl Memory {
    /// Every CPU sees all that is in `arena` now. At most `bound` accesses will be reordered.
    ///
    /// # Safety
    /// `arena` must outlive the result, and be used by this host thread alone.
    pub unsafe fn new(arena: &Arena, bound: usize, choose: Box<dyn Fn(usize) -> usize>) -> Self {
        let mut clocks = [Clock::default(); CPUS];
        clocks.iter_mut().enumerate().for_each(|(cpu, clock)| clock.tick(CpuId::new(cpu)));
        let (histories, log, reorderings) = Default::default();
        // SAFETY: the caller guarantees that the arena outlives the snapshot, and stays on this
        // thread.
        let snapshot = unsafe { Snapshot::new(arena) };
        let is_stale = array::repeat(false);
        Self { snapshot, clocks, histories, log, choose, bound, reorderings, is_stale }
    }

    pub fn reorderings(&self) -> &[Reordering] {
        &self.reorderings
    }

    pub(super) fn data_race(&self) -> Option<DataRace> {
        self.log.first_race
    }

    pub(super) fn take_staleness(&mut self, cpu: CpuId) -> bool {
        mem::take(&mut self.is_stale[cpu.index()])
    }

    pub(super) fn release(&mut self, cpu: CpuId) -> Clock {
        let released = self.clocks[cpu.index()];
        self.clocks[cpu.index()].tick(cpu);
        released
    }

    pub(super) fn acquire(&mut self, cpu: CpuId, released: Clock) {
        self.clocks[cpu.index()] = self.clocks[cpu.index()].join(released);
    }

    /// This must come before each change to `cpu`'s clock, so that each write gets its own time.
    pub(super) fn find_plain_writes(&mut self, cpu: CpuId) {
        self.snapshot.changes().into_iter().for_each(|range| self.write(cpu, range));
    }

    /// What is not in the arena is on an actor's stack, and not shared.
    pub(super) fn access(&mut self, cpu: CpuId, access: Access) -> Option<u128> {
        let range = self.snapshot.range_of(access.address, access.bytes)?;
        match access.operation {
            Operation::Load(order) => {
                self.record(cpu, Kind::Load, range.clone());
                return Some(self.load(cpu, range, order) as u128);
            }
            Operation::Peek => return Some(self.load(cpu, range, Relaxed) as u128),
            Operation::Store(order, value) => {
                return Some(self.store(cpu, range, order, value as usize) as u128);
            }
            Operation::Update(order, value) => self.update(cpu, range, order, Some(value)),
            Operation::FailedUpdate(order) => self.update(cpu, range, order, None),
            Operation::Read => self.record(cpu, Kind::Read, range),
            Operation::Write => self.write(cpu, range),
        }
        None
    }

    fn record(&mut self, cpu: CpuId, kind: Kind, range: Range<usize>) {
        self.log.add(cpu, self.clocks[cpu.index()], kind, range);
    }

    /// A plain write drops the histories that it overlaps. A load of an older value would be a data
    /// race with it, which the log reports.
    fn write(&mut self, cpu: CpuId, range: Range<usize>) {
        let near = range.start.saturating_sub(WORD)..range.end;
        self.histories
            .extract_if(near, |start, history| start + history.bytes > range.start)
            .for_each(drop);
        self.snapshot.refresh(range.clone());
        self.record(cpu, Kind::Write, range);
    }

    fn history(&mut self, cpu: CpuId, range: Range<usize>) -> &mut History {
        assert!(range.len() <= WORD, "only a read-modify-write may be wider than a word");
        if self.snapshot.has_changed(range.clone()) {
            self.find_plain_writes(cpu);
        }
        let (bytes, value) = (range.len(), self.snapshot.get(range.clone()));
        let history = self.histories.entry(range.start).or_insert(History::new(bytes, value));
        // The memory has been put to another use, by a write that did not change it.
        if (history.bytes, history.last_value()) != (bytes, value) {
            *history = History::new(bytes, value);
        }
        history
    }

    /// One of `stores`, which are newest first. Any but the first uses up a reordering.
    fn pick(&mut self, cpu: CpuId, kind: Kind, offset: usize, stores: &[usize]) -> usize {
        let may_reorder = stores.len() > 1 && self.reorderings.len() < self.bound;
        let store = stores[if may_reorder { (self.choose)(stores.len()) } else { 0 }];
        if store != stores[0] {
            self.reorderings.push(Reordering { cpu, kind, offset, behind: stores[0] - store });
            self.is_stale[cpu.index()] |= kind == Kind::Load;
        }
        store
    }

    fn load(&mut self, cpu: CpuId, range: Range<usize>, order: Ordering) -> usize {
        let clock = self.clocks[cpu.index()];
        let stores: Vec<_> = self.history(cpu, range.clone()).readable(clock).collect();
        let index = self.pick(cpu, Kind::Load, range.start, &stores);
        self.read_store(cpu, range, index, order).0
    }

    /// Returns the store's value, and what it released.
    fn read_store(
        &mut self,
        cpu: CpuId,
        range: Range<usize>,
        index: usize,
        order: Ordering,
    ) -> (usize, Clock) {
        let clock = self.clocks[cpu.index()];
        let &Store { value, released, .. } = self.history(cpu, range).read(index, cpu, clock);
        if matches!(order, Acquire | AcqRel | SeqCst) && clock.join(released) != clock {
            self.find_plain_writes(cpu);
            self.acquire(cpu, released);
        }
        (value, released)
    }

    /// Returns the value that is last in modification order.
    fn store(&mut self, cpu: CpuId, range: Range<usize>, order: Ordering, value: usize) -> usize {
        let clock = self.clocks[cpu.index()];
        let stores: Vec<_> = self.history(cpu, range.clone()).replaceable(clock).collect();
        let index = self.pick(cpu, Kind::Store, range.start, &stores);
        self.record(cpu, Kind::Store, range.clone());
        let mut store = Store { value, released: self.release_if(cpu, order), ..Store::default() };
        store.seen.add(cpu, clock);
        self.insert(cpu, range, index, store)
    }

    /// A read-modify-write, which fails if there is no `new`. It reads the last store of each of
    /// its words, and carries on that store's release sequence.
    fn update(&mut self, cpu: CpuId, range: Range<usize>, order: Ordering, new: Option<u128>) {
        let read_last = |start: usize| {
            let word = start..range.end.min(start + WORD);
            let last = self.history(cpu, word.clone()).last();
            (word.clone(), last, self.read_store(cpu, word, last, order).1)
        };
        let words: Vec<_> = range.clone().step_by(WORD).map(read_last).collect();
        let Some(new) = new else { return self.record(cpu, Kind::Load, range) };
        self.record(cpu, Kind::Store, range.clone());
        let (clock, released) = (self.clocks[cpu.index()], self.release_if(cpu, order));
        for (word, last, sequence) in words {
            let value = (new >> (8 * (word.start - range.start))) as usize;
            let released = released.join(sequence);
            let mut store = Store { value, released, is_update: true, ..Store::default() };
            store.seen.add(cpu, clock);
            self.insert(cpu, word, last, store);
        }
    }

    fn release_if(&mut self, cpu: CpuId, order: Ordering) -> Clock {
        if !matches!(order, Release | AcqRel | SeqCst) {
            return Clock::default();
        }
        self.find_plain_writes(cpu);
        self.release(cpu)
    }

    fn insert(&mut self, cpu: CpuId, range: Range<usize>, after: usize, store: Store) -> usize {
        let history = self.history(cpu, range.clone());
        history.insert_after(after, store);
        let last = history.last_value();
        self.snapshot.set(range, last);
        last
    }
}
