//! The allocator of per-CPU data, for a platform that has no area for it.
//!
//! ```text
//!         | CPU 0's 4 KiB            | CPU 1's 4 KiB            | ...
//! chunk   | slot 0 | slot 1 | ...    | slot 0 | slot 1 | ...    |
//! ```
//!
//! No two CPUs share a cache line. A chunk is a run of pages, and its first descriptor holds the map
//! of the slots in use.

#![allow(unsafe_code)]

use core::mem::offset_of;

use super::{CpuPages, ListSnapshot, Page, PageEnv, PageLayout, Pages, Role, Run};
use crate::error::PageError;
use crate::platform::{Area, Mark, PerCpu};
use crate::{CpuId, Gfp, PER_CPU_STRIDE, Platform};

/// What each CPU has of this layer and the one below. All zeros is a valid value.
#[repr(C)]
pub(super) struct CpuData {
    pub pages: CpuPages,
    mark: Mark,
}

static_assertions::const_assert!(size_of::<CpuData>() <= 128);

impl<'a, E: PageEnv> Pages<'a, E> {
    /// The map of a chunk whose slots are all in use.
    const FULL: usize = usize::MAX >> (usize::BITS as usize - PER_CPU_STRIDE / E::SLOT_BYTES);

    /// Gives each CPU its lists, and sorts the nodes. It returns a mark for each CPU, unless the source
    /// is frugal. After a failure it can be called again. Callers exclude each other.
    pub fn start(self) -> Result<Option<PerCpu<Mark>>, PageError> {
        if E::FRUGAL {
            return Ok(None);
        }
        self.env.cpu_state().find_bases(&self.env.mask());
        let data = match self.state().cpu_data.get() {
            Some(data) => data,
            // SAFETY: zeros are a CPU with no pages and no mark, and the slot has the room.
            None => unsafe { self.alloc_per_cpu()?.beside(0) },
        };
        self.state().cpu_data.set(Some(data));
        self.sort_nodes()?;
        // SAFETY: that field is a mark.
        Ok(Some(unsafe { data.beside(offset_of!(CpuData, mark)) }))
    }

    /// A slot of [`SLOT_BYTES`](PageEnv::SLOT_BYTES) zeros for each CPU, aligned to 16. It does not wait.
    #[doc(alias = "alloc_percpu")]
    pub fn alloc_per_cpu(self) -> Result<PerCpu<u8>, PageError> {
        if let Some(area) = self.area() {
            return area.take(E::SLOT_BYTES).ok_or(PageError::TooLarge);
        }
        let first_copy = match self.take_slot(None) {
            Some(first_copy) => first_copy,
            None => self.take_slot(Some(self.new_chunk()?)).ok_or(PageError::Shortage)?,
        };
        // SAFETY: the slot was free, and its chunk has a stride for each CPU.
        unsafe {
            for cpu in self.env.cpu_ids() {
                first_copy.add(cpu.index() * PER_CPU_STRIDE).write_bytes(0, E::SLOT_BYTES);
            }
            Ok(PerCpu::from_copy(first_copy, self.first_base()))
        }
    }

    /// # Safety
    /// The slot must be from [`alloc_per_cpu`](Self::alloc_per_cpu), and never be used again.
    #[doc(alias = "free_percpu")]
    pub unsafe fn free_per_cpu(self, slot: PerCpu<u8>) {
        if let Some(area) = self.area() {
            // SAFETY: the slot is from that area, and is given up.
            unsafe { area.give(slot, E::SLOT_BYTES) };
        } else if let Some(first) = self.give_slot(slot.at(self.first_base()).addr()) {
            self.give_run(Run { first, pages: self.chunk_pages() });
        }
    }

    /// Whether more per-CPU data is not short of free pages, consecutive or not.
    pub fn has_pages_for_per_cpu(self) -> bool {
        let spare = self.all_zones().map(|zone| zone.spare(Gfp::NOWAIT));
        self.area().is_some() || spare.sum::<usize>() >= self.chunk_pages()
    }

    pub fn chunks(self) -> ListSnapshot {
        self.state().chunks.lock(&self.env.mask()).snapshot()
    }

    fn area(self) -> Option<Area<'a, E::Platform>> {
        Area::of(self.env.platform()).ok()?
    }

    fn first_base(self) -> usize {
        self.env.cpu_state().base_of(self.env.platform(), CpuId::new(0))
    }

    fn chunk_pages(self) -> usize {
        (self.env.platform().cpus() * PER_CPU_STRIDE).div_ceil(E::PAGE_SIZE)
    }

    fn new_chunk(self) -> Result<Page, PageError> {
        let chunk = self.take_run(PageLayout::run(self.chunk_pages()), Gfp::NOWAIT, None)?.first;
        chunk.set_role(Role::PerCpu);
        chunk.set_private(0);
        Ok(chunk)
    }

    /// Takes a slot of a `new` chunk, or else of a listed one, and returns CPU 0's copy.
    fn take_slot(self, new: Option<Page>) -> Option<*mut u8> {
        let irq = self.env.mask();
        let mut chunks = self.state().chunks.lock(&irq);
        if let Some(new) = new {
            chunks.push_front(new);
        }
        let chunk = chunks.first().filter(|chunk| chunk.private() != Self::FULL)?;
        let index = chunk.private().trailing_ones() as usize;
        chunk.set_private(chunk.private() | 1 << index);
        if chunk.private() == Self::FULL {
            chunks.rotate();
        }
        Some(chunk.address().as_ptr().wrapping_add(index * E::SLOT_BYTES))
    }

    /// Frees the slot whose copy for CPU 0 is at `address`. It returns the chunk if that is now empty.
    fn give_slot(self, address: usize) -> Option<Page> {
        let (chunk, irq) = (self.page_at(address)?, self.env.mask());
        let mut chunks = self.state().chunks.lock(&irq);
        chunk.set_private(chunk.private() & !(1 << (address % PER_CPU_STRIDE / E::SLOT_BYTES)));
        chunks.remove(chunk);
        if chunk.private() != 0 {
            chunks.push_front(chunk);
            return None;
        }
        chunk.set_role(Role::Pages);
        Some(chunk)
    }
}
