//! What one CPU holds of one cache.

#![allow(unsafe_code)]

use crate::page::PageStack;
use crate::platform::PerCpu;
use crate::slab::{Bounds, CacheCtx, Object, Slab, SlabEnv};
use crate::sync::{Link, Pair, Word};
use crate::{CpuId, CpuPair, PairValue};

/// A CPU's `tid` starts at its own number and rises by this, so no two CPUs ever have the same one.
pub(super) const TID_STEP: usize = CpuId::LIMIT;

/// One CPU's slab, the free objects that it took from it, and its partial slabs.
///
/// Only that CPU changes it: the fast paths by a compare-and-swap of `free`, and everything else
/// with interrupts masked. **Every change of its slab or its free list ends by advancing `tid`.**
/// So a task that read `tid` first
/// and finds it unchanged knows that all it read in between is still true, and still its CPU's.
#[doc(alias = "kmem_cache_cpu")]
#[repr(C)]
pub(super) struct CpuSlab {
    /// The free list, and `tid`.
    free: Pair,
    /// Where `slab` starts and how long it is, so that a free can skip the page's descriptor.
    start: Word,
    bytes: Word,
    pub slab: Link<Slab>,
    pub partial: PageStack,
}

static_assertions::const_assert!(size_of::<CpuSlab>() <= 64);

impl CpuSlab {
    #[inline]
    pub fn tid(&self) -> usize {
        self.free.tag.get()
    }

    pub fn set_first_tid(&self, cpu: CpuId) {
        self.free.tag.set(cpu.index());
    }

    #[inline]
    pub fn head(&self) -> Option<Object> {
        // SAFETY: this is the head of the CPU's free list.
        unsafe { Object::from_head(self.free.head()) }
    }

    /// Whether `object` is in this CPU's slab.
    #[inline]
    pub fn owns(&self, object: Object) -> bool {
        Bounds { within: self.start.get(), bytes: self.bytes.get() }.contains(object)
    }

    /// Replaces the free list. Interrupts must be masked, here and below.
    #[inline]
    pub fn set_head(&self, head: Option<Object>) {
        self.free
            .set(PairValue { head: Object::to_head(head), tag: self.tid().wrapping_add(TID_STEP) });
    }

    /// Makes `slab` this CPU's, with the free objects from `head` on.
    #[inline]
    pub fn load(&self, slab: Slab, bounds: Bounds, head: Option<Object>) {
        self.slab.set(Some(slab));
        self.start.set(bounds.within);
        self.bytes.set(bounds.bytes);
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

#[inline]
pub(super) fn cpus(cache: CacheCtx<'_, impl SlabEnv>) -> PerCpu<CpuSlab> {
    // SAFETY: zeros are a CPU with no slab. Only this engine's steps call this, and no other engine's
    // are given the same cache.
    unsafe { cache.engine_state() }
}

/// Each CPU's free list and `tid`.
#[inline]
pub(super) fn pairs<E: SlabEnv>(cache: CacheCtx<'_, E>) -> CpuPair<'_, E::Platform> {
    // SAFETY: the pair is the first field of the cache's slot, which lasts as long as the cache.
    unsafe { CpuPair::new(cache.env.platform(), cpus(cache).offset().cast()) }
}
