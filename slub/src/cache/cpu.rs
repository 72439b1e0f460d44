//! What one CPU holds of one cache.

#![allow(unsafe_code)]

use super::slab_count::CpuSlabCount;
use super::{CacheEnv, Caches, CpuStats, Object, Slab, Slabs};
use crate::error::PageError;
use crate::page::PageStack;
use crate::platform::PerCpu;
use crate::sheaf::CpuSheaves;
use crate::sync::{Link, Pair, Word};
use crate::{CpuId, CpuPair, KmemCache, PairValue, Platform};

/// A CPU's `tid` starts at its own number and rises by this, so no two CPUs ever have the same one.
pub(super) const TID_STEP: usize = CpuId::LIMIT;

/// One CPU's slab, the free objects that it took from it, and its partial slabs.
///
/// Only that CPU changes it: the fast paths by a compare-and-swap of `free`, and everything else
/// with interrupts masked. **Every change ends by advancing `tid`.** So a task that read `tid` first
/// and finds it unchanged knows that all it read in between is still true, and still its CPU's.
#[doc(alias = "kmem_cache_cpu")]
#[repr(C)]
pub(crate) struct CpuSlab {
    /// The free list, and `tid`.
    pub free: Pair,
    /// Where `slab` starts and how long it is, so that a free can skip the page's descriptor.
    start: Word,
    bytes: Word,
    pub slab: Link<Slab>,
    pub partial: PageStack,
    pub(super) slabs: CpuSlabCount,
}

static_assertions::const_assert!(size_of::<CpuSlab>() <= 64);

impl CpuSlab {
    #[inline]
    pub fn tid(&self) -> usize {
        self.free.tag.get()
    }

    #[inline]
    pub fn head(&self) -> Option<Object> {
        // SAFETY: this is the head of the CPU's free list.
        unsafe { Object::from_head(self.free.head()) }
    }

    /// Whether `object` is in this CPU's slab.
    #[inline]
    pub fn owns(&self, object: Object) -> bool {
        object.is_in_slab(self.start.get(), self.bytes.get())
    }

    /// Whether a flush would find anything.
    #[doc(alias = "has_cpu_slab")]
    #[inline]
    pub fn holds_slabs(&self) -> bool {
        self.slab.get().is_some() || self.partial.len() > 0
    }

    /// Replaces the free list. Interrupts must be masked, here and below.
    #[inline]
    pub fn set_head(&self, head: Option<Object>) {
        self.free
            .set(PairValue { head: Object::to_head(head), tag: self.tid().wrapping_add(TID_STEP) });
    }

    /// Makes `slab`, of `bytes`, this CPU's, with the free objects from `head` on.
    #[inline]
    pub fn load(&self, slab: Slab, bytes: usize, head: Option<Object>) {
        self.slab.set(Some(slab));
        self.start.set(slab.0.start());
        self.bytes.set(bytes);
        self.set_head(head);
    }

    /// Takes away the slab, and the free objects that the CPU had of it.
    #[inline]
    pub fn unload(&self) -> Option<(Slab, Option<Object>)> {
        let (slab, head) = (self.slab.get()?, self.head());
        self.clear();
        Some((slab, head))
    }

    /// Leaves the CPU without a slab.
    #[inline]
    pub fn clear(&self) {
        self.slab.set(None);
        self.bytes.set(0);
        self.set_head(None);
    }
}

impl<E: CacheEnv> Caches<'_, E> {
    /// A slot of per-CPU data, with each CPU's `tid` at its start.
    pub(super) fn alloc_cpu_slabs(self) -> Result<PerCpu<CpuSlab>, PageError> {
        // SAFETY: the slot has the room, and zeros are a CPU with no slab, no sheaves and no counts.
        let cpus = unsafe { self.env.source().alloc_per_cpu()?.beside::<CpuSlab>(0) };
        self.env.cpu_ids().for_each(|cpu| cpus.of_cpu(self.env, cpu).free.tag.set(cpu.index()));
        Ok(cpus)
    }

    /// Frees the slot of `cache`, if it has one of its own.
    ///
    /// # Safety
    /// The cache must never be used again.
    pub(super) unsafe fn free_cpu_slabs(self, cache: &KmemCache) {
        if !E::TINY && cache.has_per_cpu_data() {
            // SAFETY: it is the slot that the source gave.
            unsafe { self.env.source().free_per_cpu(cache.cpus.beside(0)) }
        }
    }
}

impl<'a, E: CacheEnv> Slabs<'a, E> {
    /// What each CPU holds. A tiny heap has no such data.
    pub fn cpus(self) -> PerCpu<CpuSlab> {
        assert!(!E::TINY);
        self.cache.cpus
    }

    /// The CPUs that can hold anything.
    pub fn cpu_ids(self) -> impl Iterator<Item = CpuId> + use<E> {
        CpuId::all(if E::TINY { 0 } else { self.env.platform().cpus() })
    }

    /// Each CPU's free list and `tid`.
    pub(super) fn cpu_pair(self) -> CpuPair<'a, E::Platform> {
        // SAFETY: the pair is the first field of the cache's slot, which lasts as long as the cache.
        unsafe { CpuPair::new(self.env.platform(), self.cpus().offset().cast()) }
    }

    pub fn sheaves(self) -> PerCpu<CpuSheaves> {
        assert!(E::SHEAVES);
        // SAFETY: with `SHEAVES`, every cache's slot has them there.
        unsafe { self.cpus().beside(E::SHEAVES_AT) }
    }

    pub fn stats(self) -> Option<PerCpu<CpuStats>> {
        // SAFETY: with `STATS`, every cache's slot has its counters there.
        E::STATS.then(|| unsafe { self.cpus().beside(E::STATS_AT) })
    }
}
