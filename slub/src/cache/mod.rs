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
//! Every lock but the first is held with interrupts masked, and each for a bounded number of steps.
//!
//! | lock | guards |
//! |---|---|
//! | [`LocalLock`](crate::platform::LocalLock) | this CPU's sheaves. It is only ever tried, so it may be taken at any depth. |
//! | masking ([`IrqGuard`](crate::platform::IrqGuard)) | this CPU's slab, partial list and page lists |
//! | `Startup` | starting the heap |
//! | `NodeSlabs::lists`, or a barn | what it holds |
//! | `PageAllocator::adding`, `Zone::pages` | adding a region; a zone's free pages |
//! | the lists of caches, chunks, shrinkers, charges and deferred frees | what it holds |
//!
//! A hook may use the heap, so none is called under a lock, or while a CPU's data is half changed.
//! That is why a step is counted after its critical section.
//!
//! Two things need no lock. A CPU's free list changes with its `tid`, and a slab's free list with
//! its counters, each by one double-width compare-and-swap. [`update`] says what happens without one.

mod alloc;
mod bootstrap;
mod bulk;
mod charges;
mod cpu;
mod create;
mod entry;
mod env;
mod event;
mod fast;
mod free;
mod grow;
mod hardening;
mod hooks;
mod kmem_cache;
mod layout;
mod node;
mod object;
mod record;
mod registry;
mod runs;
mod shrink;
mod slab;
mod slab_count;
mod spec;
mod state;
mod update;

use charges::Charges;
pub(crate) use cpu::CpuSlab;
pub(crate) use env::CacheEnv;
pub use event::Event;
pub(crate) use grow::Constructor;
pub use hardening::Hardening;
pub use hooks::Hooks;
pub(crate) use hooks::Watch;
pub use kmem_cache::{CacheId, KmemCache};
pub use layout::CacheLayout;
pub(crate) use layout::{MAX_OBJECTS, WORD};
pub(crate) use node::{LockedNode, NodeSlabs};
pub(crate) use object::{Chain, Object};
use registry::Newest;
pub(crate) use registry::{CachePtr, CacheRef};
pub(crate) use slab::{Owned, Slab};
pub use spec::CacheSpec;
pub(crate) use state::SlabState;

use crate::ids::Caller;
use crate::platform::{Batches, IrqGuard, Lock, PerCpu};
use crate::sync::{Link, Word};
use crate::{CacheFlags, Gfp, NodeId, Stat};

/// One CPU's counters for one cache.
pub(crate) type CpuStats = [Word; Stat::ALL.len()];

/// One of the heap's own caches, once it is made. These are never destroyed.
pub(crate) type OwnCache = Link<&'static KmemCache>;

/// The state that all caches share.
pub(crate) struct CacheSet {
    #[doc(alias = "slab_caches")]
    list: Lock<Newest>,
    /// Those of flushes, shrinks and reaps, which a destroy must see the end of.
    #[doc(alias("slab_mutex", "flush_lock"))]
    batches: Batches,
    next_id: Word,
    /// The caches of [`KmemCache`]s, of [`NodeSlabs`] and of sheaves.
    records: OwnCache,
    nodes: OwnCache,
    sheaves: OwnCache,
    /// Per-CPU data that never has a slab, for every cache that could not get its own.
    idle: Link<PerCpu<CpuSlab>>,
    charges: Charges,
}

impl CacheSet {
    pub const fn new() -> Self {
        Self {
            list: Lock::new(Newest::NONE),
            batches: Batches::new(),
            next_id: Word::new(0),
            records: Link::none(),
            nodes: Link::none(),
            sheaves: Link::none(),
            idle: Link::none(),
            charges: Charges::new(),
        }
    }

    pub fn sheaves(&self) -> &OwnCache {
        &self.sheaves
    }

    /// Whether `cache` holds this layer's own records.
    pub fn is_internal(&self, cache: &KmemCache) -> bool {
        let own = [&self.records, &self.nodes, &self.sheaves];
        own.iter().any(|link| link.get().is_some_and(|own| cache.is(own.into())))
    }
}

/// All caches, in their environment: making, finding and destroying them.
pub(crate) struct Caches<'a, E> {
    env: &'a E,
}

crate::macros::impl_copy!([E] Caches<'_, E>);

impl<'a, E: CacheEnv> Caches<'a, E> {
    pub fn of(env: &'a E) -> Self {
        Self { env }
    }

    fn set(self) -> &'a CacheSet {
        self.env.cache_set()
    }

    pub fn own_cache(self, link: &OwnCache) -> Option<Slabs<'a, E>> {
        link.get().map(|cache| Slabs { env: self.env, cache })
    }
}

/// One cache, in its environment. Every step of an allocation or a free is a method of this pair.
pub(crate) struct Slabs<'a, E> {
    pub env: &'a E,
    pub cache: &'a KmemCache,
}

crate::macros::impl_copy!([E] Slabs<'_, E>);

/// One allocation, as its caller put it.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub gfp: Gfp,
    pub node: Option<NodeId>,
    /// What `kmalloc` was asked for, or else the cache's object size, or [`WHOLE`](Self::WHOLE).
    pub size: usize,
    pub caller: Caller,
}

impl Request {
    /// A size that stands for all of the object.
    pub const WHOLE: usize = u32::MAX as usize;
}

impl<'a, E: CacheEnv> Slabs<'a, E> {
    pub fn caches(self) -> Caches<'a, E> {
        Caches::of(self.env)
    }

    /// Notes that a branch was taken.
    #[doc(alias = "stat")]
    pub fn count(self, stat: Stat) {
        self.count_many(stat, 1);
    }

    #[doc(alias = "stat_add")]
    pub fn count_many(self, stat: Stat, count: usize) {
        if count == 0 {
            return;
        }
        if let Some(stats) = self.stats() {
            stats.current(self.env.platform())[stat as usize].raise(count);
        }
        self.env.event(Event::Step { cache: self.cache, stat, count });
    }

    /// Whether it has any of the debug flags `any`, which a tiny heap's caches never have.
    pub fn debugs(self, any: CacheFlags) -> bool {
        !E::TINY && self.cache.has(any)
    }

    /// Whether its slabs stay with their nodes, and every call takes a node's lock.
    pub fn always_locks(self) -> bool {
        E::TINY || self.cache.has(CacheFlags::DEBUG_OR_TRACE.union(CacheFlags::NO_PER_CPU))
    }

    /// Tells the hooks of one taking of a node's lock or a barn's, before or after it.
    pub fn note_lock(self) {
        self.env.event(Event::Locked { cache: Some(self.cache) });
    }

    /// Tells the hooks that such a lock is about to be taken, and masks interrupts for that.
    #[inline]
    pub fn mask_to_lock(self) -> IrqGuard<'a, E::Platform> {
        self.note_lock();
        self.env.mask()
    }

    pub fn note_locked_instruction(self) {
        self.env.event(Event::LockedInstruction { cache: self.cache });
    }
}

#[cfg(test)]
mod tests;
