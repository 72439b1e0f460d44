//! What one CPU holds of one cache.

use super::{Object, Slab};
use crate::page::PageStack;
use crate::sync::{Link, Pair, Word};
use crate::{CpuId, PairValue};

/// A CPU's `tid` starts at its own number and rises by this, so no two CPUs ever have the same one.
pub(super) const TID_STEP: usize = CpuId::LIMIT;

/// One CPU's slab, the free objects that it took from it, and its partial slabs.
///
/// Only that CPU changes it: the fast paths by a compare-and-swap of `free`, and everything else
/// with interrupts masked. **Every change ends by advancing `tid`.** So a task that read `tid` first
/// and finds it unchanged knows that all it read in between is still true, and still its CPU's.
#[doc(alias = "kmem_cache_cpu")]
#[repr(C, align(64))]
pub(crate) struct CpuSlab {
    /// The free list, and `tid`.
    pub free: Pair,
    /// Where `slab` starts and how long it is, so that a free can skip the page's descriptor.
    start: Word,
    bytes: Word,
    pub slab: Link<Slab>,
    pub partial: PageStack,
}

static_assertions::assert_eq_size!(CpuSlab, [u8; 64]);

impl CpuSlab {
    #[inline(always)]
    pub fn tid(&self) -> usize {
        self.free.tag.get()
    }

    #[inline(always)]
    pub fn head(&self) -> Option<Object> {
        // SAFETY: this is the head of the CPU's free list.
        unsafe { Object::from_head(self.free.head()) }
    }

    /// Whether `object` is in this CPU's slab.
    #[inline(always)]
    pub fn owns(&self, object: Object) -> bool {
        object.addr().wrapping_sub(self.start.get()) < self.bytes.get()
    }

    /// Whether a flush would find anything.
    #[doc(alias = "has_cpu_slab")]
    pub fn holds_slabs(&self) -> bool {
        self.slab.get().is_some() || self.partial.len() > 0
    }

    /// Replaces the free list. Interrupts must be masked, here and below.
    #[inline(always)]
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
    #[inline(always)]
    pub fn clear(&self) {
        self.slab.set(None);
        self.bytes.set(0);
        self.set_head(None);
    }
}
