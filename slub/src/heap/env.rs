//! A heap as the environment of each of its layers.

#![allow(unsafe_code)]

use core::ptr::NonNull;

use super::reclaim::Reclaim;
use crate::cache::{self, CacheEnv, CacheSet, Caches};
use crate::engine::EngineOps;
use crate::ids::Caller;
use crate::kmalloc::{KmallocEnv, KmallocState};
use crate::page::{PageAllocator, PageEnv, Pages};
use crate::platform::{Batch, CpuState, Env};
use crate::sheaf::SheafEnv;
use crate::slab::{CacheCtx, Object, Slab, SlabEnv, Switches, slot_bytes};
use crate::{
    Config, Event, Gfp, Hardening, Heap, KmemCache, NodeId, Options, Order, Platform, Report,
};

impl<P: Platform, C: Config> Env for Heap<P, C> {
    type Platform = P;

    const HAS_HOOKS: bool = <C::Hooks as crate::Hooks>::WATCH.0;

    #[inline]
    fn platform(&self) -> &P {
        &self.platform
    }

    #[inline]
    fn cpu_state(&self) -> &CpuState {
        &self.cpus
    }
}

impl<P: Platform, C: Config> PageEnv for Heap<P, C> {
    type Source = C::Pages;

    const SLOT_BYTES: usize = slot_bytes::<Self>().next_multiple_of(128);

    #[inline]
    fn page_source(&self) -> &C::Pages {
        self.config.pages()
    }

    #[inline]
    fn page_allocator(&self) -> &PageAllocator {
        &self.pages
    }

    #[inline]
    fn fail_block(&self, order: Order) -> bool {
        self.fail_pages(order, None)
    }

    #[inline]
    fn block_taken(&self, order: Order, node: NodeId) {
        self.event(Event::PagesTaken { order, node, cache: None });
    }

    #[inline]
    fn block_returned(&self, order: Order, node: NodeId) {
        self.event(Event::PagesReturned { order, node, cache: None });
    }

    #[inline]
    fn note_zone_lock(&self) {
        self.step(Event::Locked { cache: None });
    }

    #[inline]
    fn free_deferred(&self) -> bool {
        // The caller may hold the lock of the start, under which no hook or destructor may run.
        let has_any = self.has_deferred() && !self.startup.is_busy();
        if has_any {
            self.reap();
        }
        has_any
    }
}

impl<P: Platform, C: Config> SlabEnv for Heap<P, C> {
    type Hooks = C::Hooks;
    type Reclaim = Reclaim;

    const STATS: bool = C::STATS;
    const DEBUGGING: bool = C::DEBUGGING;
    const HARDENING: Hardening = C::HARDENING;
    const CHECK_CONTEXT: bool = C::CHECK_CONTEXT;
    const ENGINE_BYTES: usize = C::Engine::CPU_BYTES;

    #[inline]
    fn hooks(&self) -> &C::Hooks {
        self.config.hooks()
    }

    #[inline]
    fn switches(&self) -> &Switches {
        &self.switches
    }

    fn batch(&self) -> Batch<'_, P> {
        self.caches.batches.begin(self)
    }

    #[cold]
    fn report(&self, report: &Report<'_>) {
        self.config.found_bug(report);
    }

    #[inline]
    fn reclaim_more(&self, gfp: Gfp, progress: &mut Option<Reclaim>) -> bool {
        self.reclaim_step(gfp, progress)
    }

    fn retire(&self, slab: Slab) {
        self.defer_slab(slab);
    }

    #[inline]
    fn release_unneeded(&self) {
        Pages::of(self).release_unneeded();
        if !self.inits_on_alloc() && !self.inits_on_free() {
            self.platform.trim_oversize();
        }
    }

    fn free_misdirected(&self, record: &KmemCache, object: Object, caller: Caller) {
        cache::free_misdirected(CacheCtx { env: self, record }, object, caller);
    }

    fn uncharge_object(&self, record: &KmemCache, object: Object) {
        cache::uncharge(CacheCtx { env: self, record }, object);
    }
}

// SAFETY: the cache of sheaves has objects of that size, and no sheaves of its own. A heap's slabs stay
// readable.
unsafe impl<P: Platform, C: Config> SheafEnv for Heap<P, C> {
    fn alloc_array(&self) -> Option<NonNull<u8>> {
        Caches::of(self).alloc_own(&self.caches.sheaves, Gfp::NOWAIT, None).ok()
    }

    unsafe fn free_array(&self, array: NonNull<u8>) {
        // SAFETY: the caller's promise is passed on.
        unsafe { Caches::of(self).free_own(&self.caches.sheaves, array) };
    }
}

impl<P: Platform, C: Config> CacheEnv for Heap<P, C> {
    type Engine = C::Engine;

    #[inline]
    fn cache_set(&self) -> &CacheSet {
        &self.caches
    }
}

impl<P: Platform, C: Config> KmallocEnv for Heap<P, C> {
    #[inline]
    fn kmalloc_state(&self) -> &KmallocState {
        &self.kmalloc
    }

    #[inline]
    fn start_on_demand<R>(&self, then: impl FnOnce(&Options) -> R) -> Option<R> {
        self.with_started(then).ok()
    }
}
