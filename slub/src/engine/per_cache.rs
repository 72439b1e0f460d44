//! Two engines in one heap.

#![forbid(unsafe_code)]

use super::{Engine, EngineOps, Linux6, Stock, Tuned};
use crate::ids::Caller;
use crate::platform::OfflineCpu;
use crate::sheaf::SheafEnv;
use crate::slab::free::Freed;
use crate::slab::{CacheCtx, Object, ObjectBuf, Request, Slab};
use crate::{CacheLayout, CpuId, NodeId};

/// The [`Engine`] that is [`Tuned`] for a cache with sheaves, and [`Linux6`] for any other.
///
/// A cache has sheaves if its [spec](crate::CacheSpec::sheaves) asks for them, or else if
/// [`Options::sheaves`](crate::Options::sheaves) does. Every call pays for the choice.
#[derive(Clone, Copy, Debug, Default)]
pub struct PerCache;

impl Engine for PerCache {}

/// Passes a step on to the engine of its cache.
macro_rules! choose {
    ($step:ident($cache:ident $(, $argument:ident)*)) => {
        if Tuned::serves($cache.record) {
            Tuned::$step($cache $(, $argument)*)
        } else {
            Linux6::$step($cache $(, $argument)*)
        }
    };
}

impl EngineOps for PerCache {
    const CPU_BYTES: usize =
        if Tuned::CPU_BYTES > Linux6::CPU_BYTES { Tuned::CPU_BYTES } else { Linux6::CPU_BYTES };
    const SHEAVES: bool = true;

    fn default_sheaf_capacity(layout: &CacheLayout, asked: bool) -> usize {
        if asked { Tuned::default_sheaf_capacity(layout, asked) } else { 0 }
    }

    fn start(cache: CacheCtx<'_, impl SheafEnv>) {
        choose!(start(cache))
    }

    fn alloc_fast(cache: CacheCtx<'_, impl SheafEnv>, node: Option<NodeId>) -> Option<Object> {
        choose!(alloc_fast(cache, node))
    }

    fn alloc_slow(cache: CacheCtx<'_, impl SheafEnv>, request: &Request) -> Option<Object> {
        choose!(alloc_slow(cache, request))
    }

    fn alloc_bulk(cache: CacheCtx<'_, impl SheafEnv>, request: &Request, buf: &mut ObjectBuf<'_>) {
        choose!(alloc_bulk(cache, request, buf))
    }

    fn free_fast(cache: CacheCtx<'_, impl SheafEnv>, object: Object, slab: Option<Slab>) -> bool {
        choose!(free_fast(cache, object, slab))
    }

    fn free_slow(cache: CacheCtx<'_, impl SheafEnv>, object: Object, slab: Slab, caller: Caller) {
        choose!(free_slow(cache, object, slab, caller))
    }

    fn free_bulk(
        cache: CacheCtx<'_, impl SheafEnv>,
        objects: &mut [Object],
        caller: Caller,
        how: Freed,
    ) {
        choose!(free_bulk(cache, objects, caller, how))
    }

    fn flushes_needed(cache: CacheCtx<'_, impl SheafEnv>, cpu: CpuId) -> usize {
        choose!(flushes_needed(cache, cpu))
    }

    fn flush_cpu(cache: CacheCtx<'_, impl SheafEnv>, offline: Option<OfflineCpu>) {
        choose!(flush_cpu(cache, offline))
    }

    fn stock<'a>(cache: CacheCtx<'a, impl SheafEnv>, cpu: CpuId) -> Stock<'a> {
        choose!(stock(cache, cpu))
    }

    fn broken_rule(cache: CacheCtx<'_, impl SheafEnv>, cpu: CpuId) -> Option<&'static str> {
        choose!(broken_rule(cache, cpu))
    }
}
