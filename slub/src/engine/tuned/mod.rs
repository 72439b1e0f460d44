//! Our own engine: per-CPU arrays of free objects, called sheaves, in front of a cache's slabs.
//!
//! ```text
//! CPU:  main <-> spare  <--whole sheaves-->  its node's barn
//!       main  <--objects-->  its node's slabs
//!       outbound  --whole sheaves-->  another node's barn
//! ```
//!
//! A hit takes the CPU's [local lock](crate::Platform::local_trylock) and moves one pointer: no
//! masking, no locked instruction, and no look at the object. The spare keeps a CPU that works at the
//! edge of a sheaf away from the barn. The barn lets one CPU's frees feed another's allocations, at one
//! lock for each sheaf. Read [`alloc`], then [`free`]. Every number and rule of thumb is in [`policy`].
//!
//! The main sheaf, the spare and a barn hold only objects of their own node, and none from a kernel's
//! reserve, so they can serve any caller. A sheaf that is being filled or flushed belongs to no CPU
//! meanwhile, so no lock is held for that. Whenever a sheaf or the lock cannot be had, the slabs serve.

mod alloc;
mod cpu;
mod free;
mod policy;

use super::{Engine, EngineOps, Stock};
use crate::ids::Caller;
use crate::platform::OfflineCpu;
use crate::sheaf::{Barn, Sheaf, SheafEnv};
use crate::slab::free::Freed;
use crate::slab::{CacheCtx, Object, ObjectBuf, Request, Slab};
use crate::{CacheLayout, CpuId, KmemCache, NodeId, Stat};
use cpu::{CpuSheaves, LocalSheaves, cpus};

/// The [`Engine`] that gives every cache per-CPU sheaves, by our own rules. It is the fastest.
///
/// It is also the [`Config`](crate::Config) of a heap with that engine and no hooks:
///
/// ```
/// use slub::{CacheSpec, Heap, Hosted, Tuned};
///
/// let heap = Heap::with_hooks(Hosted::new(), Tuned);
/// assert!(heap.create_cache(CacheSpec::new("inode", 600))?.sheaf_capacity() > 0);
/// # Ok::<(), slub::CreateError>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Tuned;

impl Engine for Tuned {}

impl EngineOps for Tuned {
    const CPU_BYTES: usize = size_of::<CpuSheaves>();
    const SHEAVES: bool = true;

    fn default_sheaf_capacity(layout: &CacheLayout, _: bool) -> usize {
        policy::sheaf_capacity(layout)
    }

    #[inline]
    fn serves(cache: &KmemCache) -> bool {
        cache.sheaf_capacity > 0
    }

    fn start(cache: CacheCtx<'_, impl SheafEnv>) {
        cache.min_partial.set(policy::min_partial(cache.record));
    }

    #[doc(alias = "alloc_from_pcs")]
    #[inline(always)]
    fn alloc_fast(cache: CacheCtx<'_, impl SheafEnv>, node: Option<NodeId>) -> Option<Object> {
        let cpu = LocalSheaves::lock_fast(cache)?;
        if node.is_some_and(|node| node != cpu.home()) {
            return None;
        }
        let object = cpu.pop()?;
        drop(cpu);
        cache.count(Stat::AllocCpuSheaf);
        Some(object)
    }

    #[inline]
    fn alloc_slow(cache: CacheCtx<'_, impl SheafEnv>, request: &Request) -> Option<Object> {
        alloc::refill(cache, request)
    }

    #[inline]
    fn alloc_bulk(cache: CacheCtx<'_, impl SheafEnv>, request: &Request, buf: &mut ObjectBuf<'_>) {
        alloc::alloc_bulk(cache, request, buf);
    }

    #[doc(alias = "free_to_pcs")]
    #[inline(always)]
    fn free_fast(cache: CacheCtx<'_, impl SheafEnv>, object: Object, _: Option<Slab>) -> bool {
        if !cache.objects_are_alike() {
            return false;
        }
        let Some(cpu) = LocalSheaves::lock_fast(cache) else { return false };
        if !cpu.push(object) {
            return false;
        }
        drop(cpu);
        cache.count(Stat::FreeCpuSheaf);
        true
    }

    #[inline]
    fn free_slow(cache: CacheCtx<'_, impl SheafEnv>, object: Object, slab: Slab, _: Caller) {
        free::free_slow(cache, object, slab);
    }

    #[inline]
    fn free_bulk(
        cache: CacheCtx<'_, impl SheafEnv>,
        objects: &mut [Object],
        caller: Caller,
        _: Freed,
    ) {
        free::free_bulk(cache, objects, caller);
    }

    fn flushes_needed(cache: CacheCtx<'_, impl SheafEnv>, cpu: CpuId) -> usize {
        cpus(cache).of_cpu(cache.env, cpu).has_any().into()
    }

    /// It does nothing if the caller has broken in on the use of this CPU's sheaves.
    #[doc(alias = "pcs_flush_all")]
    fn flush_cpu(cache: CacheCtx<'_, impl SheafEnv>, offline: Option<OfflineCpu>) {
        let cpu = match offline {
            Some(offline) => Some(LocalSheaves::of_offline(cache, offline)),
            None => LocalSheaves::lock(cache),
        };
        let Some(sheaves) = cpu.map(|cpu| cpu.take_all()) else { return };
        sheaves.into_iter().flatten().for_each(|sheaf| sheaf.free(cache));
    }

    fn stock<'a>(cache: CacheCtx<'a, impl SheafEnv>, cpu: CpuId) -> Stock<'a> {
        Stock { sheaves: cpus(cache).of_cpu(cache.env, cpu).peek(), ..Stock::default() }
    }
}

/// Makes a sheaf of `node` this CPU's main one. The caller may have moved to another node meanwhile, or
/// an interrupt have loaded another sheaf.
#[inline]
fn install(cache: CacheCtx<'_, impl SheafEnv>, node: NodeId, sheaf: Sheaf) {
    let displaced = match LocalSheaves::lock(cache) {
        Some(cpu) if cpu.home() == node => cpu.replace_main(Some(sheaf)),
        _ => Some(sheaf),
    };
    if let Some(sheaf) = displaced {
        put_away(cache, node, sheaf);
    }
}

/// Leaves a sheaf of `node` in its barn, or frees it if there is no room.
#[cold]
fn put_away(cache: CacheCtx<'_, impl SheafEnv>, node: NodeId, sheaf: Sheaf) {
    let most = policy::barn_room(cache.record);
    let offered = Barn::of(cache.record, node).lock(&cache.mask_to_lock()).offer(sheaf, most);
    if let Err(sheaf) = offered {
        sheaf.free(cache);
    }
}
