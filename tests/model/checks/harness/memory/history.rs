//! The stores to one atomic location, in modification order.
//!
//! ```text stores:   0   1   2   3   4                   ^ the last one whose read or write happens before this access ```
//!
//! Coherence lets a load read 2, 3 or 4, and lets a store take effect right after any of them.

use slub::CpuId;

use super::clock::{Clock, FirstAccesses};

#[derive(Default)]
pub struct Store {
    pub value: usize,
    /// The clock that an acquire load of this store joins into its own.
    pub released: Clock,
    /// Whether it is a read-modify-write, so that no store may come between it and the one that it
    /// read.
    pub is_update: bool,
    pub seen: FirstAccesses,
}

pub struct History {
    pub bytes: usize,
    stores: Vec<Store>,
}

impl History {
    /// A location in which every CPU sees `value`.
    pub fn new(bytes: usize, value: usize) -> Self {
        Self { bytes, stores: vec![Store { value, ..Store::default() }] }
    }

    pub fn last(&self) -> usize {
        self.stores.len() - 1
    }

    pub fn last_value(&self) -> usize {
        self.stores[self.last()].value
    }

    /// The stores that a CPU with this clock may read, newest first.
    pub fn readable(&self, clock: Clock) -> impl Iterator<Item = usize> + use<> {
        let oldest = self.stores.iter().rposition(|store| store.seen.any_before(clock));
        (oldest.unwrap_or(0)..self.stores.len()).rev()
    }

    /// The stores that one by a CPU with this clock may directly follow, newest first.
    pub fn replaceable(&self, clock: Clock) -> impl Iterator<Item = usize> {
        let is_free = |index: &usize| self.stores.get(index + 1).is_none_or(|next| !next.is_update);
        self.readable(clock).filter(is_free)
    }

    pub fn read(&mut self, index: usize, cpu: CpuId, clock: Clock) -> &Store {
        self.stores[index].seen.add(cpu, clock);
        &self.stores[index]
    }

    pub fn insert_after(&mut self, index: usize, store: Store) {
        self.stores.insert(index + 1, store);
    }
}
