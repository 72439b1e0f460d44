//! The choice between the heap's engine and the plain path, for all but the fast paths. Those miss by
//! themselves in a cache that takes the plain path, whose per-CPU state stays empty.

#![forbid(unsafe_code)]

use super::CacheEnv;
use crate::engine::{EngineOps, Plain, Stock};
use crate::ids::Caller;
use crate::platform::OfflineCpu;
use crate::sheaf::empty_barns;
use crate::slab::free::Freed;
use crate::slab::{CacheCtx, Object, ObjectBuf, Request, Slab};
use crate::{CacheFlags, CpuId, Gfp, KmemCache, NodeId};

/// Settles which way a new cache takes, for good.
pub(super) fn choose<E: CacheEnv>(env: &E, record: &mut KmemCache) {
    if record.is_debug() || !record.has_per_cpu_data() || !E::Engine::serves(record) {
        record.flags |= CacheFlags::PLAIN;
    } else {
        E::Engine::start(CacheCtx { env, record });
    }
}

/// Passes a step on to the way that its cache takes.
macro_rules! route {
    ($step:ident($cache:ident $(, $argument:expr)*)) => {
        if !E::KEEPS_STOCK || $cache.has(CacheFlags::PLAIN) {
            Plain::$step($cache $(, $argument)*)
        } else {
            E::Engine::$step($cache $(, $argument)*)
        }
    };
}

#[inline(always)]
pub(super) fn alloc_slow(cache: CacheCtx<'_, impl CacheEnv>, request: Request) -> Option<Object> {
    let Request { gfp, node, size, caller } = request;
    match node {
        None => alloc_anywhere(cache, gfp, size, caller),
        Some(node) => alloc_on_node(cache, (gfp, node), size, caller),
    }
}

/// With the node known to be `None`, the engine's tests of it fold away.
#[inline(never)]
fn alloc_anywhere<E: CacheEnv>(
    cache: CacheCtx<'_, E>,
    gfp: Gfp,
    size: usize,
    caller: Caller,
) -> Option<Object> {
    cache.env.release_unneeded();
    route!(alloc_slow(cache, &Request { gfp, node: None, size, caller }))
}

/// A node without memory counts as no request, unless the caller insists.
#[inline(never)]
fn alloc_on_node<E: CacheEnv>(
    cache: CacheCtx<'_, E>,
    (gfp, node): (Gfp, NodeId),
    size: usize,
    caller: Caller,
) -> Option<Object> {
    if cache.env.insists_on_no_node(gfp, Some(node)) {
        return None;
    }
    if !gfp.contains(Gfp::THISNODE) && !cache.env.source().has_memory(node) {
        return alloc_anywhere(cache, gfp, size, caller);
    }
    route!(alloc_slow(cache, &Request { gfp, node: Some(node), size, caller }))
}

#[inline]
pub(super) fn alloc_bulk<E: CacheEnv>(
    cache: CacheCtx<'_, E>,
    request: &Request,
    buf: &mut ObjectBuf<'_>,
) {
    route!(alloc_bulk(cache, request, buf))
}

#[inline(never)]
pub(super) fn free_slow<E: CacheEnv>(
    cache: CacheCtx<'_, E>,
    object: Object,
    slab: Slab,
    caller: Caller,
) {
    route!(free_slow(cache, object, slab, caller))
}

#[inline]
pub(super) fn free_bulk<E: CacheEnv>(
    cache: CacheCtx<'_, E>,
    objects: &mut [Object],
    caller: Caller,
    how: Freed,
) {
    route!(free_bulk(cache, objects, caller, how))
}

pub fn stock<E: CacheEnv>(cache: CacheCtx<'_, E>, cpu: CpuId) -> Stock<'_> {
    route!(stock(cache, cpu))
}

pub fn broken_rule<E: CacheEnv>(cache: CacheCtx<'_, E>, cpu: CpuId) -> Option<&'static str> {
    route!(broken_rule(cache, cpu))
}

/// Sends all that `cpu` holds back to the nodes, a batch at a time, and says whether it held anything.
/// `run` runs each batch on that CPU, or anywhere if it is `offline`.
pub fn flush_cpu<E: CacheEnv>(
    cache: CacheCtx<'_, E>,
    cpu: CpuId,
    offline: Option<OfflineCpu>,
    run: impl Fn(&(dyn Fn() + Sync)),
) -> bool {
    let batches = route!(flushes_needed(cache, cpu));
    for _ in 0..batches {
        run(&move || {
            let _batch = cache.env.batch();
            route!(flush_cpu(cache, offline));
        });
    }
    batches > 0
}

/// Empties the barns, and flushes each CPU in rising order.
#[doc(alias = "flush_all")]
pub fn flush<E: CacheEnv>(cache: CacheCtx<'_, E>) {
    if E::Engine::SHEAVES {
        empty_barns(cache);
    }
    for cpu in cache.cpu_ids() {
        flush_cpu(cache, cpu, None, |batch| cache.env.run_on(cpu, batch));
    }
}
