//! One-way traffic: a CPU either allocates or frees, so no free can serve its next allocation.
//!
//! CPUs work in couples, with a ring of batches between them. A CPU without a partner plays both
//! parts, and frees each batch as late as the ring allows, when its slabs are no longer the CPU's.
//! `producer-consumer` and `completion` differ only in which CPUs make a couple.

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

/// What one CPU does, and to which ring. A ring has one producer and one consumer.
#[derive(Clone, Copy)]
struct Role {
    ring: usize,
    produces: bool,
    consumes: bool,
}

pub struct ProducerConsumer<'a, A: Allocator> {
    fixture: Fixture<'a, A>,
    rings: Vec<Ring>,
    /// One for each CPU.
    roles: Vec<Role>,
}

impl<'a, A: Allocator> ProducerConsumer<'a, A> {
    /// Each even CPU produces for the next.
    pub fn between_neighbours(fixture: Fixture<'a, A>) -> Self {
        let cpus = fixture.cpus;
        Self::new(fixture, |cpu| {
            let (index, produces) = (cpu.index(), cpu.index().is_multiple_of(2));
            Role { ring: index / 2, produces, consumes: !produces || index + 1 == cpus }
        })
    }

    /// With the CPUs ranked by node, the first half produce for the second, and the middle one of
    /// an odd number has no partner. So a couple shares a node only if that has most of the CPUs.
    pub fn across_nodes(fixture: Fixture<'a, A>) -> Self {
        let Fixture { machine, cpus, .. } = fixture;
        let (rings, place) = (cpus.div_ceil(2), |cpu| (machine.cpu_node(cpu).index(), cpu.index()));
        Self::new(fixture, |cpu| {
            let rank = CpuId::all(cpus).filter(|&other| place(other) < place(cpu)).count();
            Role { ring: rank % rings, produces: rank < rings, consumes: rank >= cpus / 2 }
        })
    }

    fn new(fixture: Fixture<'a, A>, role: impl Fn(CpuId) -> Role) -> Self {
        let rings = (0..fixture.cpus.div_ceil(2)).map(|_| Ring::new()).collect();
        Self { rings, roles: CpuId::all(fixture.cpus).map(role).collect(), fixture }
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
        let Role { ring, produces, consumes } = self.roles[cpu.index()];
        let (ring, first) = (&self.rings[ring], number * BATCHES);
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
