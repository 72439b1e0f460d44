//! Memory of which each CPU has its own copy.
//!
//! ```text
//!         | CPU 0's 4 KiB            | CPU 1's 4 KiB            | ...
//! chunk   | slot 0 | slot 1 | ...    | slot 0 | slot 1 | ...    |
//! ```
//!
//! A slot's copies lie [`PER_CPU_STRIDE`] apart, as the CPUs' bases do. So one number, added to any
//! CPU's base, finds that CPU's copy, and no two CPUs share a cache line. A chunk is a run of
//! pages, and its first descriptor holds the map of the slots in use.

use core::ptr::NonNull;

use crate::cache::CpuSlab;
use crate::critical::Mark;
use crate::error::Miss;
use crate::page::{CpuPages, Page, PageList, Role, Run, Want};
use crate::platform::IrqGuard;
use crate::sheaf::CpuSheaves;
use crate::sync::{Handle, Link, Lock, Word};
use crate::{CpuId, Gfp, Heap, Hooks, PER_CPU_STRIDE, Platform, Stat};

/// One CPU's counters for one cache.
pub(crate) type CpuStats = [Word; Stat::ALL.len()];

/// A `T` on each CPU, as the number to add to a CPU's base. It is valid until its slot is freed.
#[doc(alias = "__percpu")]
pub(crate) struct PerCpu<T>(*const T);

impl<T> Clone for PerCpu<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for PerCpu<T> {}

/// The offset itself can be zero, but never odd, so a [`Link`](crate::sync::Link) holds it plus one.
impl<T> Handle for PerCpu<T> {
    #[inline(always)]
    fn into_raw(self) -> NonNull<u8> {
        NonNull::new(self.0.cast::<u8>().cast_mut().wrapping_add(1)).unwrap_or(NonNull::dangling())
    }

    #[inline(always)]
    unsafe fn from_raw(raw: NonNull<u8>) -> Self {
        Self(raw.as_ptr().wrapping_sub(1).cast())
    }
}

impl<T: Sync> PerCpu<T> {
    #[inline(always)]
    pub fn offset(self) -> *const T {
        self.0
    }

    /// The copy of the CPU that the caller is on, or was on a moment ago.
    #[doc(alias = "raw_cpu_ptr")]
    #[inline(always)]
    pub fn current<'a>(self, platform: &impl Platform) -> &'a T {
        // SAFETY: the sum is in the slot, which its owner keeps for as long as it uses `self`.
        unsafe { &*self.0.wrapping_byte_add(platform.cpu_base()) }
    }

    /// The copy that only the caller may change.
    #[doc(alias = "this_cpu_ptr")]
    #[inline(always)]
    pub fn local<'a>(self, irq: &'a IrqGuard<'_, impl Platform>) -> &'a T {
        self.current(irq.platform())
    }

    /// The `U` that lies `bytes` further on in the same slot.
    ///
    /// # Safety
    /// The slot must have one there.
    #[inline(always)]
    pub unsafe fn beside<U>(self, bytes: usize) -> PerCpu<U> {
        PerCpu(self.0.wrapping_byte_add(bytes).cast())
    }
}

/// What each CPU has of the heap as a whole. All zeros is a valid value.
#[repr(C)]
pub(crate) struct CpuHeap {
    pages: CpuPages,
    mark: Mark,
}

impl PerCpu<CpuHeap> {
    #[inline(always)]
    pub fn pages(self) -> PerCpu<CpuPages> {
        PerCpu(self.0.cast())
    }

    pub fn marks(self) -> PerCpu<Mark> {
        PerCpu(self.0.wrapping_byte_add(core::mem::offset_of!(CpuHeap, mark)).cast())
    }
}

#[doc(alias = "pcpu_chunk")]
pub(crate) struct PerCpuArea {
    /// Chunks with a free slot come first.
    pub chunks: Lock<PageList>,
    /// CPU 0's base.
    pub origin: Word,
    /// A cache's slot that never has a slab, for every cache that could not get its own.
    pub idle: Link<PerCpu<CpuSlab>>,
}

impl PerCpuArea {
    pub const fn new() -> Self {
        Self { chunks: Lock::new(PageList::new()), origin: Word::new(0), idle: Link::none() }
    }
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// A cache's slot holds its [`CpuSlab`], then its sheaves and its counters if the heap has any.
    pub(crate) const SHEAVES_AT: usize = size_of::<CpuSlab>();
    pub(crate) const STATS_AT: usize =
        Self::SHEAVES_AT + if H::SHEAVES { size_of::<CpuSheaves>() } else { 0 };
    const SLOT_BYTES: usize = {
        let cache = Self::STATS_AT + if H::STATS { size_of::<CpuStats>() } else { 0 };
        if cache > size_of::<CpuHeap>() { cache } else { size_of::<CpuHeap>() }
            .next_multiple_of(128)
    };
    /// The map of a chunk whose slots are all in use.
    const FULL: usize = usize::MAX >> (usize::BITS as usize - PER_CPU_STRIDE / Self::SLOT_BYTES);

    /// The copy of `cpu`, which its owner may be changing.
    #[doc(alias = "per_cpu_ptr")]
    pub(crate) fn copy_of<T: Sync>(&self, slot: PerCpu<T>, cpu: CpuId) -> &T {
        assert!(cpu.index() < self.platform.cpus(), "there is no CPU {cpu}");
        // SAFETY: the slot has a copy for each of the platform's CPUs.
        unsafe { &*self.address_of(slot, cpu) }
    }

    fn address_of<T>(&self, slot: PerCpu<T>, cpu: CpuId) -> *const T {
        slot.0
            .wrapping_byte_add(self.per_cpu.origin.get())
            .wrapping_byte_add(cpu.index() * PER_CPU_STRIDE)
    }

    pub(crate) fn cpu_ids(&self) -> impl Iterator<Item = CpuId> + Clone + use<P, H> {
        CpuId::all(self.platform.cpus())
    }

    /// Takes a slot, and zeroes every copy.
    ///
    /// # Safety
    /// Zeros must be a valid `T`.
    #[doc(alias = "alloc_percpu")]
    pub(crate) unsafe fn alloc_per_cpu<T>(&self) -> Result<PerCpu<T>, Miss> {
        const { assert!(size_of::<T>() <= Self::SLOT_BYTES) };
        let first_copy = match self.take_slot(None) {
            Some(first_copy) => first_copy,
            None => self.take_slot(Some(self.new_chunk()?)).ok_or(Miss::Shortage)?,
        };
        let slot =
            PerCpu(first_copy.wrapping_sub(self.per_cpu.origin.get()).cast::<T>().cast_const());
        for cpu in self.cpu_ids() {
            // SAFETY: the slot was free, and the chunk has a stride for each CPU.
            unsafe {
                self.address_of(slot, cpu).cast::<u8>().cast_mut().write_bytes(0, Self::SLOT_BYTES)
            };
        }
        Ok(slot)
    }

    /// A slot for a cache, with each CPU's `tid` at its start.
    pub(crate) fn alloc_cpu_slabs(&self) -> Result<PerCpu<CpuSlab>, Miss> {
        // SAFETY: zeros are a CPU with no slab, no sheaves and no counts.
        let cpus = unsafe { self.alloc_per_cpu::<CpuSlab>() }?;
        self.cpu_ids().for_each(|cpu| self.copy_of(cpus, cpu).free.tag.set(cpu.index()));
        Ok(cpus)
    }

    /// The pages in a chunk.
    pub(crate) fn chunk_pages(&self) -> usize {
        (self.platform.cpus() * PER_CPU_STRIDE).div_ceil(Self::PAGE_SIZE)
    }

    fn new_chunk(&self) -> Result<Page, Miss> {
        let chunk = self.take_run(Want::run(self.chunk_pages()), Gfp::NOWAIT, None)?.first;
        chunk.set_role(Role::PerCpu);
        chunk.pair.tag.set(0);
        Ok(chunk)
    }

    /// Takes a slot of a `new` chunk, or else of a listed one, and returns CPU 0's copy.
    fn take_slot(&self, new: Option<Page>) -> Option<*mut u8> {
        let irq = self.mask();
        let mut chunks = self.per_cpu.chunks.lock(&irq);
        new.into_iter().for_each(|chunk| chunks.push_front(chunk));
        let chunk = chunks.first().filter(|chunk| chunk.pair.tag.get() != Self::FULL)?;
        let index = chunk.pair.tag.get().trailing_ones() as usize;
        let used = chunk.pair.tag.get() | 1 << index;
        chunk.pair.tag.set(used);
        if used == Self::FULL {
            chunks.rotate();
        }
        Some(chunk.address().as_ptr().wrapping_add(index * Self::SLOT_BYTES))
    }

    /// Frees a slot, and its chunk if that was the last.
    ///
    /// # Safety
    /// The slot must be from [`alloc_per_cpu`](Self::alloc_per_cpu), and never be used again.
    #[doc(alias = "free_percpu")]
    pub(crate) unsafe fn free_per_cpu<T>(&self, slot: PerCpu<T>) {
        let address = self.address_of(slot, CpuId::new(0)).addr();
        let Some(chunk) = self.page_at(address) else { return };
        let irq = self.mask();
        let mut chunks = self.per_cpu.chunks.lock(&irq);
        let used = chunk.pair.tag.get() & !(1 << (address % PER_CPU_STRIDE / Self::SLOT_BYTES));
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
