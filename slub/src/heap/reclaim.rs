//! What a heap does when pages run out: give back its own stock, then call the shrinkers.

#![forbid(unsafe_code)]

use crate::cache::{Caches, Slabs};
use crate::page::{CpuPages, Pages};
use crate::platform::Env;
use crate::{CpuId, Gfp, Heap, Hooks, Platform};

/// How many rounds may free nothing, while others take what is freed, before an allocation fails.
const ROUNDS: usize = 4;
/// How often an allocation is tried again during one round's calls of the shrinkers.
const TRIES: usize = 16;
/// From this many calls in a round on, shrinkers are believed only if the heap holds less afterwards.
const TRUSTED_CALLS: usize = 1024;
/// How often a CPU is flushed, while its destructors free to caches that were flushed already.
const PASSES: usize = 16;

impl<P: Platform, H: Hooks> Heap<P, H> {
    #[doc(alias = "__alloc_pages_slowpath")]
    #[cold]
    #[inline(never)]
    pub(super) fn reclaim_and_retry<T>(
        &self,
        gfp: Gfp,
        attempt: &dyn Fn() -> Option<T>,
    ) -> Option<T> {
        if self.resolve_context(gfp).contains(Gfp::KERNEL) && self.may_wait() {
            return self.reclaim_in_rounds(attempt);
        }
        if !gfp.contains(Gfp::BY_CONTEXT) || self.is_reentered() {
            return None;
        }
        // Rust's collections abort if this fails, so they are worth whatever needs no waiting.
        self.reap();
        self.for_each_cache(|cache| cache.empty_barns());
        self.flush_this_cpu();
        self.shrink_all();
        self.reap();
        attempt()
    }

    /// A round gives back the heap's stock, which is costly, and then calls the shrinkers twice as
    /// often as the last did. So the rounds grow with the logarithm of the calls that it takes.
    fn reclaim_in_rounds<T>(&self, attempt: &dyn Fn() -> Option<T>) -> Option<T> {
        let (mut fruitless, mut calls) = (0, 1_usize);
        let (mut used, mut held) = (usize::MAX, usize::MAX);
        while fruitless < ROUNDS {
            self.drain_all();
            if let Some(found) = attempt() {
                return Some(found);
            }
            let used_before = core::mem::replace(&mut used, self.used_pages());
            if calls >= TRUSTED_CALLS {
                let objects = self.caches().map(|cache| cache.usage().active_objects);
                let held_before = core::mem::replace(&mut held, objects.sum::<usize>() + used);
                fruitless += usize::from(held >= held_before);
            }
            let mut made = 0;
            while made < calls && self.run_shrinkers() > 0 {
                made += 1;
                if let Some(found) = (made % calls.div_ceil(TRIES) == 0).then(attempt).flatten() {
                    return Some(found);
                }
            }
            if made == 0 {
                // With nothing more to be had, only a heap that others are changing is tried again.
                fruitless += if used == used_before { ROUNDS } else { 1 };
            }
            calls = calls.saturating_mul(2);
        }
        None
    }

    /// Gives back to the buddy allocator all that the heap holds in stock: every CPU's sheaves, slabs
    /// and pages, every empty slab, and what waits for a grace period. Then it offers the free pages
    /// to [`Platform::release_pages`]. It may block.
    ///
    /// ```
    /// use slub::{Gfp, Order, PageBlock};
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// heap.start(slub::Options::new())?;
    /// drop(PageBlock::uninit(&heap, Order::ZERO, Gfp::KERNEL, None)?);
    /// assert!(heap.memory().cached > 0);
    /// heap.reclaim();
    /// assert_eq!(heap.memory().cached, 0);
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[doc(alias("drain_all_pages", "drop_slab"))]
    pub fn reclaim(&self) {
        if self.is_reentered() {
            return;
        }
        self.drain_all();
        if P::RELEASES_PAGES {
            Pages::of(self).release_free_pages();
        }
    }

    fn drain_all(&self) {
        self.rcu_barrier();
        self.for_each_cache(|cache| cache.empty_barns());
        for cpu in self.cpu_ids() {
            self.flush_caches(cpu, |batch| self.run_on(cpu, batch));
        }
        self.shrink_all();
        self.rcu_barrier();
        for cpu in self.cpu_ids() {
            for _ in (0..CpuPages::BATCHES).take_while(|_| self.cached_pages(cpu) > 0) {
                self.run_on(cpu, &|| _ = Pages::of(self).drain_batch(&self.enter_critical()));
            }
        }
    }

    fn for_each_cache(&self, work: impl for<'a> Fn(Slabs<'a, Heap<P, H>>)) {
        self.caches().for_each(|cache| work(cache.slabs()));
    }

    fn shrink_all(&self) {
        self.for_each_cache(|cache| cache.shrink_nodes());
        // Another CPU's shrink may have taken a slab off its list, and not freed it yet.
        Caches::of(self).maintain(|_| ());
    }

    /// Flushes every cache on `cpu`, where `run` runs each batch. The cache of sheaves is older than
    /// those that free to it, so it comes later.
    fn flush_caches(&self, cpu: CpuId, run: impl Fn(&(dyn Fn() + Sync))) {
        for _ in 0..PASSES {
            let mut ran_destructors = false;
            for cache in self.caches().filter(|cache| cache.slabs().has_cached(cpu)) {
                cache.slabs().flush_cpu(cpu, &run);
                ran_destructors |= cache.destructor.is_some();
            }
            if !ran_destructors {
                return;
            }
        }
    }

    /// Gives back this CPU's sheaves, slabs and pages. It does not block.
    ///
    /// A CPU that goes offline calls this last, with interrupts masked. Coming back needs no call.
    #[doc(alias = "slub_cpu_dead")]
    pub fn flush_this_cpu(&self) {
        if !self.is_reentered() {
            let cpu = self.mask().cpu();
            self.flush_caches(cpu, |batch| batch());
            Pages::of(self).drain_cpu_pages();
        }
    }
}
