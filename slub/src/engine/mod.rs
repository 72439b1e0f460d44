//! Engines: where a cache's free objects wait, and how they move.
//!
//! Each stands on [`slab`](crate::slab), and keeps its per-CPU state to itself. The hooks, charging and
//! wiping are [`cache`](crate::cache)'s, so an engine only moves objects.
//!
//! A new engine is a folder here with a type that implements [`EngineOps`] and [`Engine`], and that
//! `lib.rs` exports. A heap takes it by naming it in its [`Config`](crate::Config).

mod linux6;
mod per_cache;
mod plain;
mod tuned;

pub use linux6::Linux6;
pub use per_cache::PerCache;
pub use plain::Plain;
pub use tuned::Tuned;

use crate::ids::Caller;
use crate::page::PageStack;
use crate::platform::OfflineCpu;
use crate::sheaf::{SheafEnv, SheafPeek};
use crate::slab::free::Freed;
use crate::slab::{CacheCtx, Object, ObjectBuf, Request, Slab};
use crate::{CacheLayout, CpuId, KmemCache, NodeId};

/// Where a heap's free objects wait, and how they move. See [`Config::Engine`](crate::Config::Engine).
///
/// | engine | each CPU keeps | choose it for |
/// |---|---|---|
/// | [`Linux6`] | a slab, its free list and some partial slabs | the same steps as Linux 6.12 |
/// | [`Tuned`] | arrays of objects, called sheaves | speed, above all when one CPU frees what another allocated |
/// | [`PerCache`] | either, as each cache asks | comparing the two in one heap |
/// | [`Plain`] | nothing | the least code and memory |
///
/// Whatever the engine, a debug cache works as with `Plain`.
#[expect(private_bounds, reason = "only this crate has engines")]
pub trait Engine: EngineOps {}

/// The questions that an engine answers.
///
/// The fast paths are tried on every cache, so that they need no test of its kind. They must miss
/// if the per-CPU state is all zeros. The other steps get only caches that the engine [serves](Self::serves).
pub(crate) trait EngineOps {
    /// The bytes of its [state](CacheCtx::engine_state) for one cache and one CPU.
    const CPU_BYTES: usize;

    /// Whether a cache can have sheaves. Such a cache has a [barn](crate::sheaf::Barn) on each node.
    const SHEAVES: bool = false;

    /// The capacity of the sheaves of a cache that does not choose. `asked` says whether the boot
    /// option `slab_sheaves` was given.
    fn default_sheaf_capacity(_layout: &CacheLayout, _asked: bool) -> usize {
        0
    }

    /// Whether it can serve a new cache. If not, the cache takes the plain path.
    fn serves(_cache: &KmemCache) -> bool {
        true
    }

    /// Prepares a new cache, before anything else can see it.
    fn start(_cache: CacheCtx<'_, impl SheafEnv>) {}

    /// Takes an object that this CPU has at hand, if that is on `node`.
    fn alloc_fast(cache: CacheCtx<'_, impl SheafEnv>, node: Option<NodeId>) -> Option<Object>;

    /// Takes an object from wherever it must. It fails only if memory has run out.
    fn alloc_slow(cache: CacheCtx<'_, impl SheafEnv>, request: &Request) -> Option<Object>;

    /// Fills `buf`, unless memory runs out.
    fn alloc_bulk(cache: CacheCtx<'_, impl SheafEnv>, request: &Request, buf: &mut ObjectBuf<'_>);

    /// Frees an object and says so, if this CPU can take it at once. The caller may know its `slab`.
    fn free_fast(cache: CacheCtx<'_, impl SheafEnv>, object: Object, slab: Option<Slab>) -> bool;

    fn free_slow(cache: CacheCtx<'_, impl SheafEnv>, object: Object, slab: Slab, caller: Caller);

    /// Frees `objects`, and may leave them in another order.
    fn free_bulk(
        cache: CacheCtx<'_, impl SheafEnv>,
        objects: &mut [Object],
        caller: Caller,
        how: Freed,
    );

    /// How many calls of [`flush_cpu`](Self::flush_cpu) would leave `cpu` with nothing.
    fn flushes_needed(cache: CacheCtx<'_, impl SheafEnv>, cpu: CpuId) -> usize;

    /// Sends a bounded part of what this CPU holds back to the nodes, or else of what an `offline` one does.
    ///
    /// It runs in a batch, with interrupts masked. Hooks expect that there, so it may count and free slabs.
    fn flush_cpu(cache: CacheCtx<'_, impl SheafEnv>, offline: Option<OfflineCpu>);

    /// What `cpu` holds, which it may be changing.
    fn stock<'a>(cache: CacheCtx<'a, impl SheafEnv>, cpu: CpuId) -> Stock<'a>;

    /// A rule of its own that the state of `cpu` breaks, if any. Nothing else is using the heap.
    fn broken_rule(_cache: CacheCtx<'_, impl SheafEnv>, _cpu: CpuId) -> Option<&'static str> {
        None
    }
}

/// What one CPU holds of one cache. An engine leaves empty what it does not have.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stock<'a> {
    pub tid: Option<usize>,
    /// Its frozen slab, and the head of the free list that it took from that.
    pub slab: Option<Slab>,
    pub free: Option<Object>,
    /// The other slabs that it holds.
    pub partial: Option<&'a PageStack>,
    /// Its main sheaf, its spare, and its outbound one.
    pub sheaves: [Option<SheafPeek<'a>>; 3],
}
