//! A server's pattern, after Larson and Krishnan: random sizes and lifetimes, and objects that
//! outlive the CPU's hold on them.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use alloc::vec::Vec;
use slub::CpuId;

use super::{Fixture, ROUND, Rounds, Slot, touch};
use crate::bench::{Allocator, OutOfMemory, Size};
use crate::rng::Rng;

const SMALLEST: Size = Size::new(8).unwrap();
/// Sizes run from `SMALLEST` to 1,000.
const SIZES: u32 = 993;

struct Entry {
    slot: Slot,
    size: AtomicU32,
}

impl Entry {
    /// Allocates an object whose size the low 16 of `bits` choose.
    #[inline(always)]
    fn fill(&self, allocator: impl Allocator, bits: u64) -> Result<(), OutOfMemory> {
        let size = SMALLEST.saturating_add((u32::from(bits as u16) * SIZES) >> 16);
        // SAFETY: the object is new.
        self.slot.put(unsafe { touch(allocator.kmalloc(size)?) });
        self.size.store(size.get(), Relaxed);
        Ok(())
    }

    /// # Safety
    /// The entry was filled from `allocator`, and not emptied since.
    #[inline(always)]
    unsafe fn empty(&self, allocator: impl Allocator) {
        // SAFETY: `fill` stored a live object and its size.
        unsafe { allocator.kfree(self.slot.get(), Size::new_unchecked(self.size.load(Relaxed))) }
    }
}

pub struct Larson<'a, A: Allocator> {
    fixture: Fixture<'a, A>,
    /// One for each CPU. In each round they move on by one CPU.
    tables: Vec<Vec<Entry>>,
}

impl<'a, A: Allocator> Larson<'a, A> {
    pub fn new(fixture: Fixture<'a, A>, live: u32) -> Self {
        let entry = |slot| Entry { slot, size: AtomicU32::new(0) };
        let table = |_| Slot::many(live.max(1) as usize).into_iter().map(entry).collect();
        Self { tables: (0..fixture.cpus).map(table).collect(), fixture }
    }
}

impl<A: Allocator> Rounds for Larson<'_, A> {
    fn operations(&self) -> usize {
        ROUND * self.fixture.cpus
    }

    fn enter(&self, cpu: CpuId) -> Result<(), OutOfMemory> {
        let mut rng = Rng::new(cpu.index() as u64);
        let table = &self.tables[cpu.index()];
        table.iter().try_for_each(|entry| entry.fill(self.fixture.allocator, rng.bits()))
    }

    fn round(&self, cpu: CpuId, number: usize) -> Result<(), OutOfMemory> {
        let Fixture { allocator, barrier, cpus, .. } = self.fixture;
        barrier.wait()?;
        let table = &self.tables[(cpu.index() + number + 1) % cpus][..];
        let mut rng = Rng::new(((number + 1) * cpus + cpu.index()) as u64);
        for _ in 0..ROUND {
            let bits = rng.bits();
            // SAFETY: a fraction of the table's length is an index into it. The table is full, and
            // this CPU's alone from one barrier to the next.
            let entry = unsafe {
                let entry =
                    table.get_unchecked((((bits >> 32) * table.len() as u64) >> 32) as usize);
                entry.empty(allocator);
                entry
            };
            entry.fill(allocator, bits)?;
        }
        Ok(())
    }

    unsafe fn leave(&self, cpu: CpuId) {
        for entry in &self.tables[cpu.index()] {
            // SAFETY: `enter` filled the table, and every round left it full.
            unsafe { entry.empty(self.fixture.allocator) };
        }
    }
}
