//! One-way traffic: a CPU either allocates or frees, so no free can serve its next allocation.
//!
//! CPUs work in couples, with a ring of batches between them. A CPU without a partner plays both
//! parts, and frees each batch as late as the ring allows, when its slabs are no longer the CPU's.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

use alloc::vec::Vec;
use crossbeam_utils::CachePadded;
use slub::CpuId;

use super::{Fixture, ROUND, Rounds, Slot, touch};
use crate::bench::{Allocator, OutOfMemory};

/// Objects handed over at once, so that the ring's own traffic hardly counts.
const BATCH: usize = 250;
/// The batches that a ring holds.
const DEPTH: usize = 4;
const BATCHES: usize = ROUND / BATCH;

struct Ring {
    produced: CachePadded<AtomicUsize>,
    consumed: CachePadded<AtomicUsize>,
    slots: Vec<Slot>,
}

impl Ring {
    fn new() -> Self {
        let (produced, consumed) = Default::default();
        Self { produced, consumed, slots: Slot::many(DEPTH * BATCH) }
    }

    fn batch(&self, number: usize) -> &[Slot] {
        &self.slots[number % DEPTH * BATCH..][..BATCH]
    }
}

pub struct ProducerConsumer<'a, A: Allocator> {
    fixture: Fixture<'a, A>,
    rings: Vec<Ring>,
}

impl<'a, A: Allocator> ProducerConsumer<'a, A> {
    pub fn new(fixture: Fixture<'a, A>) -> Self {
        Self { rings: (0..fixture.cpus.div_ceil(2)).map(|_| Ring::new()).collect(), fixture }
    }

    fn produce(&self, ring: &Ring, batch: usize) -> Result<(), OutOfMemory> {
        let (allocator, cache) = (self.fixture.allocator, self.fixture.cache());
        self.fixture
            .barrier
            .spin_until(|| (batch < ring.consumed.load(Acquire) + DEPTH).then_some(()))?;
        for slot in ring.batch(batch) {
            // SAFETY: the object is new.
            slot.put(unsafe { touch(allocator.alloc(cache)?) });
        }
        ring.produced.store(batch + 1, Release);
        Ok(())
    }

    fn consume(&self, ring: &Ring, batch: usize) -> Result<(), OutOfMemory> {
        let (allocator, cache) = (self.fixture.allocator, self.fixture.cache());
        self.fixture.barrier.spin_until(|| (batch < ring.produced.load(Acquire)).then_some(()))?;
        for slot in ring.batch(batch) {
            // SAFETY: the producer filled this batch from the cache, and each is consumed once.
            unsafe { allocator.free(cache, slot.get()) };
        }
        ring.consumed.store(batch + 1, Release);
        Ok(())
    }
}

impl<A: Allocator> Rounds for ProducerConsumer<'_, A> {
    fn operations(&self) -> usize {
        ROUND * self.rings.len()
    }

    fn round(&self, cpu: CpuId, number: usize) -> Result<(), OutOfMemory> {
        let (ring, first) = (&self.rings[cpu.index() / 2], number * BATCHES);
        let produces = cpu.index().is_multiple_of(2);
        let consumes = !produces || cpu.index() + 1 == self.fixture.cpus;
        for turn in 0..BATCHES + DEPTH - 1 {
            if produces && turn < BATCHES {
                self.produce(ring, first + turn)?;
            }
            if consumes && turn >= DEPTH - 1 {
                self.consume(ring, first + turn - (DEPTH - 1))?;
            }
        }
        Ok(())
    }
}
