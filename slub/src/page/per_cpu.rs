//! The allocator of per-CPU data.
//!
//! ```text
//!         | CPU 0's 4 KiB            | CPU 1's 4 KiB            | ...
//! chunk   | slot 0 | slot 1 | ...    | slot 0 | slot 1 | ...    |
//! ```
//!
//! No two CPUs share a cache line. A chunk is a run of pages, and its first descriptor holds the map
//! of the slots in use.

#![forbid(unsafe_code)]

use super::{CpuPages, ListSnapshot, Page, PageEnv, PageLayout, PageSource, Pages, Role, Run};
use crate::error::PageError;
use crate::platform::{Area, Mark, PerCpu};
use crate::{CpuId, Gfp, PER_CPU_STRIDE, Platform};

/// What each CPU has of this layer and the one below. All zeros is a valid value.
#[repr(C)]
pub(super) struct CpuData {
    pub pages: CpuPages,
    pub mark: Mark,
}

static_assertions::const_assert!(size_of::<CpuData>() <= 128);

impl<'a, E: PageEnv> Pages<'a, E> {
    /// The map of a chunk whose slots are all in use.
    const FULL: usize = usize::MAX >> (usize::BITS as usize - PER_CPU_STRIDE / E::SLOT_BYTES);

    /// Gives each CPU its lists, and sorts the nodes. It returns a mark for each CPU, if it has
    /// per-CPU data. After a failure it can be called again. Callers exclude each other.
    pub fn start(self) -> Result<Option<PerCpu<Mark>>, PageError> {
        if E::TINY {
            return Ok(None);
        }
        self.env.cpu_state().find_bases(&self.env.mask());
        let data = match self.state().cpu_data.get() {
            Some(data) => data,
            None => self.alloc_cpu_data()?,
        };
        self.state().cpu_data.set(Some(data));
        self.make_node_order()?;
        Ok(Some(data.marks()))
    }

    /// The free pages that `cpu` keeps.
    pub fn cpu_lists_of(self, cpu: CpuId) -> Option<&'a CpuPages> {
        self.state()
            .cpu_data
            .get()
            .filter(|_| !E::TINY)
            .map(|data| &data.of_cpu(self.env, cpu).pages)
    }

    pub fn chunks(self) -> ListSnapshot {
        self.state().chunks.lock(&self.env.mask()).snapshot()
    }

    /// Where slots come from in place of chunks, if the platform says so.
    #[inline]
    pub(super) fn area(self) -> Option<Area<'a, E::Platform>> {
        Area::of(self.env.platform()).ok()?
    }

    pub(super) fn first_base(self) -> usize {
        self.env.cpu_state().base_of(self.env.platform(), CpuId::new(0))
    }

    /// The pages in a chunk.
    pub(super) fn chunk_pages(self) -> usize {
        (self.env.platform().cpus() * PER_CPU_STRIDE).div_ceil(E::PAGE_SIZE)
    }

    /// Takes a slot, and returns CPU 0's copy.
    pub(super) fn take_slot(self) -> Result<*mut u8, PageError> {
        match self.take_listed_slot(None) {
            Some(first_copy) => Ok(first_copy),
            None => self.take_listed_slot(Some(self.new_chunk()?)).ok_or(PageError::Shortage),
        }
    }

    fn new_chunk(self) -> Result<Page, PageError> {
        let chunk = self.take_run(PageLayout::run(self.chunk_pages()), Gfp::NOWAIT, None)?.first;
        chunk.set_role(Role::PerCpu);
        chunk.pair.tag.set(0);
        Ok(chunk)
    }

    /// Takes a slot of a `new` chunk, or else of a listed one, and returns CPU 0's copy.
    fn take_listed_slot(self, new: Option<Page>) -> Option<*mut u8> {
        let irq = self.env.mask();
        let mut chunks = self.state().chunks.lock(&irq);
        new.into_iter().for_each(|chunk| chunks.push_front(chunk));
        let chunk = chunks.first().filter(|chunk| chunk.pair.tag.get() != Self::FULL)?;
        let index = chunk.pair.tag.get().trailing_ones() as usize;
        let used = chunk.pair.tag.get() | 1 << index;
        chunk.pair.tag.set(used);
        if used == Self::FULL {
            chunks.rotate();
        }
        Some(chunk.address().as_ptr().wrapping_add(index * E::SLOT_BYTES))
    }

    /// Frees the slot whose copy for CPU 0 is at `address`, and its chunk if that was the last.
    pub(super) fn give_slot(self, address: usize) {
        let Some(chunk) = self.page_at(address) else { return };
        let irq = self.env.mask();
        let mut chunks = self.state().chunks.lock(&irq);
        let used = chunk.pair.tag.get() & !(1 << (address % PER_CPU_STRIDE / E::SLOT_BYTES));
        chunk.pair.tag.set(used);
        chunks.remove(chunk);
        if used != 0 {
            return chunks.push_front(chunk);
        }
        // If a hook unwinds from here on, the pages are merely leaked.
        chunk.set_role(Role::Pages);
        drop(chunks);
        drop(irq);
        self.give_run(Run { first: chunk, pages: self.chunk_pages() });
    }
}
