//! A heap as the environment of each of its layers.

#![forbid(unsafe_code)]

use crate::cache::{CacheEnv, CacheSet, Slab};
use crate::kmalloc::{KmallocEnv, KmallocState};
use crate::page::{PageAllocator, PageEnv, PageSource, Pages};
use crate::platform::{CpuState, Env};
use crate::{AllocError, Event, Gfp, Heap, Hooks, NodeId, Order, Platform};

impl<P: Platform, H: Hooks> Env for Heap<P, H> {
    type Platform = P;

    const CALLBACKS: bool = H::CALLBACKS;

    #[inline(always)]
    fn platform(&self) -> &P {
        &self.platform
    }

    #[inline(always)]
    fn cpu_state(&self) -> &CpuState {
        &self.cpus
    }
}

impl<P: Platform, H: Hooks> PageEnv for Heap<P, H> {
    const SLOT_BYTES: usize = Self::PER_CPU_BYTES.next_multiple_of(128);

    #[inline(always)]
    fn page_allocator(&self) -> &PageAllocator {
        &self.pages
    }

    #[inline(always)]
    fn fail_block(&self, order: Order) -> bool {
        self.fail_pages(order, None)
    }

    #[inline(always)]
    fn block_taken(&self, order: Order, node: NodeId) {
        self.event(Event::PagesTaken { order, node, cache: None });
    }

    #[inline(always)]
    fn block_returned(&self, order: Order, node: NodeId) {
        self.event(Event::PagesReturned { order, node, cache: None });
    }

    #[inline(always)]
    fn zone_locking(&self) {
        self.event(Event::Locked { cache: None });
    }
}

impl<P: Platform, H: Hooks> CacheEnv for Heap<P, H> {
    type Hooks = H;

    #[inline(always)]
    fn cache_set(&self) -> &CacheSet {
        &self.caches
    }

    #[inline(always)]
    fn hooks(&self) -> &H {
        &self.hooks
    }

    #[inline(always)]
    fn source(&self) -> impl PageSource {
        Pages::of(self)
    }

    #[inline(always)]
    fn reclaim_for<T>(&self, gfp: Gfp, attempt: &dyn Fn() -> Option<T>) -> Option<T> {
        self.reclaim_and_retry(gfp, attempt)
    }

    #[inline(always)]
    fn retire(&self, slab: Slab) {
        self.defer_slab(slab);
    }
}

impl<P: Platform, H: Hooks> KmallocEnv for Heap<P, H> {
    #[inline(always)]
    fn kmalloc_state(&self) -> &KmallocState {
        &self.kmalloc
    }

    fn start_on_demand(&self) -> Result<(), AllocError> {
        self.started().map(drop).map_err(|_| AllocError)
    }
}
