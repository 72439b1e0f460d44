//! Memory of which each CPU has its own copy.
//!
//! ```text
//!         | CPU 0's 4 KiB            | CPU 1's 4 KiB            | ...
//! chunk   | slot 0 | slot 1 | ...    | slot 0 | slot 1 | ...    |
//! ```
//!
//! A slot's copies lie [`PER_CPU_STRIDE`] apart, as the CPUs' bases do. So one number, added to any
//! CPU's base, finds that CPU's copy, and no two CPUs share a cache line. A chunk is a block of
//! pages, and its descriptor holds the map of the slots in use.

use core::ptr::NonNull;

use crate::cache::CpuSlab;
use crate::error::Miss;
use crate::page::{CpuPages, PageList, Role};
use crate::platform::Pinned;
use crate::sheaf::CpuSheaves;
use crate::sync::{Handle, Lock, Word};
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
    pub fn pinned<'a>(self, pinned: &'a Pinned<'_, impl Platform>) -> &'a T {
        self.current(pinned.platform())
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

#[doc(alias = "pcpu_chunk")]
pub(crate) struct PerCpuArea {
    /// Chunks with a free slot come first.
    pub chunks: Lock<PageList>,
    /// CPU 0's base.
    pub origin: Word,
}

impl PerCpuArea {
    pub const fn new() -> Self {
        Self { chunks: Lock::new(PageList::new()), origin: Word::new(0) }
    }
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// A cache's slot holds its [`CpuSlab`], then its sheaves and its counters if the heap has any.
    pub(crate) const SHEAVES_AT: usize = size_of::<CpuSlab>();
    pub(crate) const STATS_AT: usize =
        Self::SHEAVES_AT + if H::SHEAVES { size_of::<CpuSheaves>() } else { 0 };
    const SLOT_BYTES: usize = {
        let cache = Self::STATS_AT + if H::STATS { size_of::<CpuStats>() } else { 0 };
        if cache > size_of::<CpuPages>() { cache } else { size_of::<CpuPages>() }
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
        let pinned = self.pin();
        let mut chunks = self.per_cpu.chunks.lock(&pinned);
        let chunk = if let Some(chunk) =
            chunks.first().filter(|chunk| chunk.pair.tag.get() != Self::FULL)
        {
            chunks.remove(chunk);
            chunk
        } else {
            let order =
                Self::order_for(self.platform.cpus() * PER_CPU_STRIDE).ok_or(Miss::Shortage)?;
            let chunk = self.take_block(order, Gfp::NOWAIT, None, None)?;
            chunk.set_role(Role::PerCpu);
            chunk.pair.tag.set(0);
            chunk
        };
        let index = chunk.pair.tag.get().trailing_ones() as usize;
        let used = chunk.pair.tag.get() | 1 << index;
        chunk.pair.tag.set(used);
        if used == Self::FULL {
            chunks.push_back(chunk)
        } else {
            chunks.push_front(chunk)
        }

        let first_copy = chunk.address().as_ptr().wrapping_add(index * Self::SLOT_BYTES);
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

    /// Frees a slot, and its chunk if that was the last.
    ///
    /// # Safety
    /// The slot must be from [`alloc_per_cpu`](Self::alloc_per_cpu), and never be used again.
    #[doc(alias = "free_percpu")]
    pub(crate) unsafe fn free_per_cpu<T>(&self, slot: PerCpu<T>) {
        let address = self.address_of(slot, CpuId::new(0)).addr();
        let Some(chunk) = self.page_at(address) else { return };
        let pinned = self.pin();
        let mut chunks = self.per_cpu.chunks.lock(&pinned);
        let used = chunk.pair.tag.get() & !(1 << (address % PER_CPU_STRIDE / Self::SLOT_BYTES));
        chunk.pair.tag.set(used);
        chunks.remove(chunk);
        if used == 0 { self.give_block(chunk, None) } else { chunks.push_front(chunk) }
    }
}
