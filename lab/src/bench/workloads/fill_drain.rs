//! Growing and shrinking: the slow paths, and the page allocator behind them.

use alloc::vec::Vec;
use slub::CpuId;

use super::{Fixture, Rounds, Slot, touch};
use crate::bench::{Allocator, OutOfMemory, Size};

pub struct FillDrain<A> {
    allocator: A,
    size: Size,
    /// One for each CPU.
    tables: Vec<Vec<Slot>>,
}

impl<A: Allocator> FillDrain<A> {
    pub fn new(fixture: Fixture<'_, A>, size: Size, live: u32) -> Self {
        let tables = (0..fixture.cpus).map(|_| Slot::many(live as usize)).collect();
        Self { allocator: fixture.allocator, size, tables }
    }
}

impl<A: Allocator> Rounds for FillDrain<A> {
    fn operations(&self) -> usize {
        self.tables.iter().map(Vec::len).sum()
    }

    fn round(&self, cpu: CpuId, _: usize) -> Result<(), OutOfMemory> {
        let (allocator, size, table) = (self.allocator, self.size, &self.tables[cpu.index()][..]);
        for slot in table {
            // SAFETY: the object is new.
            slot.put(unsafe { touch(allocator.kmalloc(size)?) });
        }
        for slot in table {
            // SAFETY: the loop above filled every slot with an object of this size.
            unsafe { allocator.kfree(slot.get(), size) };
        }
        Ok(())
    }
}
