//! A heap as the environment of each of its layers.

#![forbid(unsafe_code)]

use super::reclaim::Reclaim;
use crate::cache::{CacheEnv, CacheSet, Slab};
use crate::kmalloc::{KmallocEnv, KmallocState};
use crate::page::{PageAllocator, PageEnv, Pages};
use crate::platform::{CpuState, Env};
use crate::{Config, Event, Gfp, Hardening, Heap, NodeId, Options, Order, Platform};

const WIPES: Hardening = Hardening::INIT_ON_ALLOC.union(Hardening::INIT_ON_FREE);

impl<P: Platform, C: Config> Env for Heap<P, C> {
    type Platform = P;

    const CALLBACKS: bool = <C::Hooks as crate::Hooks>::WATCH.0;
    const TINY: bool = <C::Engine as crate::Engine>::TINY;

    fn platform(&self) -> &P {
        &self.platform
    }

    fn cpu_state(&self) -> &CpuState {
        &self.cpus
    }
}

impl<P: Platform, C: Config> PageEnv for Heap<P, C> {
    type Source = C::Pages;

    const SLOT_BYTES: usize = Self::PER_CPU_BYTES.next_multiple_of(128);

    fn page_source(&self) -> &C::Pages {
        self.config.pages()
    }

    fn page_allocator(&self) -> &PageAllocator {
        &self.pages
    }

    fn fail_block(&self, order: Order) -> bool {
        self.fail_pages(order, None)
    }

    fn block_taken(&self, order: Order, node: NodeId) {
        self.event(Event::PagesTaken { order, node, cache: None });
    }

    fn block_returned(&self, order: Order, node: NodeId) {
        self.event(Event::PagesReturned { order, node, cache: None });
    }

    fn note_zone_lock(&self) {
        self.event(Event::Locked { cache: None });
    }

    #[inline]
    fn free_deferred(&self) -> bool {
        // The caller may hold the lock of the start, under which no hook or destructor may run.
        self.platform.grace_periods().is_some() && !self.startup.is_busy() && self.reap_if_any()
    }
}

impl<P: Platform, C: Config> CacheEnv for Heap<P, C> {
    type Config = C;
    type Reclaim = Reclaim;

    fn cache_set(&self) -> &CacheSet {
        &self.caches
    }

    fn hooks(&self) -> &C::Hooks {
        self.config.hooks()
    }

    #[inline]
    fn reclaim_more(&self, gfp: Gfp, progress: &mut Option<Reclaim>) -> bool {
        self.reclaim_step(gfp, progress)
    }

    fn retire(&self, slab: Slab) {
        self.defer_slab(slab);
    }

    fn release_unneeded(&self) {
        Pages::of(self).release_unneeded();
        if !Heap::<P, C>::TINY && !C::HARDENING.intersects(WIPES) {
            self.platform.trim_oversize();
        }
    }
}

impl<P: Platform, C: Config> KmallocEnv for Heap<P, C> {
    fn kmalloc_state(&self) -> &KmallocState {
        &self.kmalloc
    }

    #[inline]
    fn start_on_demand<R>(&self, then: impl FnOnce(&Options) -> R) -> Option<R> {
        self.with_started(then).ok()
    }
}
