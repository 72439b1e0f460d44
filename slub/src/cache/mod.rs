//! Caches of equal objects: SLUB itself.
//!
//! Read [`fast`] first, then [`alloc`] and [`free`]. They move objects between three places, each
//! with a file of its own: a [`cpu`], a [`slab`] and a [`node`].
//!
//! # Slab states
//!
//! | state | `frozen` | [`Role`](crate::page::Role) | who may allocate from it | who may move it |
//! |---|---|---|---|---|
//! | a CPU's slab | yes | `Slab` | that CPU | that CPU |
//! | on a CPU's partial list | no | `Slab` | nobody | that CPU |
//! | on a node's partial list | no | `NodePartial` | nobody | the holder of the node's lock |
//! | full, on no list | no | `Slab` | nobody | whoever frees to it first |
//!
//! Anyone may free to a slab in any state. Debug caches differ: their slabs stay with the node,
//! every call takes its lock, and `frozen` marks a slab that was fenced off after a bug.
//!
//! # Locks, outermost first
//!
//! Every lock is held with interrupts masked, and for a bounded number of steps.
//!
//! | lock | guards |
//! |---|---|
//! | masking ([`IrqGuard`](crate::platform::IrqGuard)) | this CPU's slab, partial list, sheaves and page lists |
//! | `Startup` | starting the heap |
//! | `Registry::maintenance` | one batch of a shrink or a reap, so that a destroy finds no slab in transit |
//! | `NodeSlabs::lists`, or a barn | what it holds |
//! | `PageAllocator::adding`, `Zone::pages` | adding a region; a zone's free pages |
//! | the lists of caches, chunks, shrinkers, charges and deferred frees | what it holds |
//!
//! Hooks run under none of the locks in the last two rows. [`critical`](crate::critical) keeps a hook
//! from taking the others again.
//!
//! Two things need no lock. A CPU's free list changes with its `tid`, and a slab's free list with
//! its counters, each by one double-width compare-and-swap.

mod alloc;
mod bootstrap;
mod bulk;
mod charges;
mod cpu;
mod create;
mod entry;
mod fast;
mod free;
mod grow;
mod handle;
mod kmem_cache;
mod layout;
mod node;
mod object;
mod registry;
mod shrink;
mod slab;
mod spec;

pub(crate) use charges::Charges;
pub(crate) use cpu::CpuSlab;
pub use handle::{CacheBusy, CacheView, RawCache};
pub use kmem_cache::{CacheId, KmemCache};
pub use layout::CacheLayout;
pub(crate) use layout::{MAX_OBJECTS, WORD};
pub(crate) use node::{LockedNode, NodeSlabs};
pub(crate) use object::{Chain, Object};
pub(crate) use registry::{CachePtr, Registry};
pub(crate) use slab::{Slab, SlabState};
pub use spec::{CacheFlags, CacheSpec};

use crate::heap::Caller;
use crate::per_cpu::{CpuStats, PerCpu};
use crate::{Event, Gfp, Heap, Hooks, NodeId, Platform, Stat};

/// One cache of one heap. Every step of the allocator is a method of this pair.
pub(crate) struct Slabs<'a, P, H> {
    pub heap: &'a Heap<P, H>,
    pub cache: &'a KmemCache,
}

impl<P, H> Clone for Slabs<'_, P, H> {
    #[inline(always)]
    fn clone(&self) -> Self {
        *self
    }
}

impl<P, H> Copy for Slabs<'_, P, H> {}

/// One allocation, as its caller put it.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub gfp: Gfp,
    pub node: Option<NodeId>,
    /// What `kmalloc` was asked for, or else the cache's object size.
    pub size: usize,
    pub caller: Caller,
}

impl<P: Platform, H: Hooks> Slabs<'_, P, H> {
    /// Notes that a branch was taken.
    #[doc(alias = "stat")]
    #[inline(always)]
    pub fn count(self, stat: Stat) {
        self.count_many(stat, 1);
    }

    #[doc(alias = "stat_add")]
    #[inline(always)]
    pub fn count_many(self, stat: Stat, count: usize) {
        if count == 0 {
            return;
        }
        if let Some(stats) = self.stats() {
            stats.current(&self.heap.platform)[stat as usize].raise(count);
        }
        self.heap.event(Event::Step { cache: self.cache, stat, count });
    }

    #[inline(always)]
    pub fn stats(self) -> Option<PerCpu<CpuStats>> {
        // SAFETY: with `STATS`, every cache's slot has its counters there.
        H::STATS.then(|| unsafe { self.cache.cpus.beside(Heap::<P, H>::STATS_AT) })
    }

    /// Whether a heap without callbacks is being called from its report, which may hold a node's lock.
    #[cold]
    pub fn is_under_report(self) -> bool {
        !H::CALLBACKS && self.heap.is_inside()
    }

    #[inline(always)]
    pub fn note_locked_instruction(self) {
        self.heap.event(Event::LockedInstruction { cache: self.cache });
    }
}
