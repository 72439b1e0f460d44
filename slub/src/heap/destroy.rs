//! Destroying a cache.

#![forbid(unsafe_code)]

use core::fmt;

use crate::cache::Caches;
use crate::platform::Env;
use crate::{CacheFlags, Hooks, Platform, RawCache};

impl<P: Platform, H: Hooks> RawCache<'_, P, H> {
    /// Ends this handle's use of the cache, unless it is the last and objects are live. The cache is
    /// then left closed.
    #[doc(alias = "__kmem_cache_shutdown")]
    pub(super) fn shut_down(&self) -> bool {
        let (heap, slabs) = (self.heap(), self.slabs());
        if Caches::of(heap).drop_user(self, || false) {
            return true;
        }
        // A cache only seems busy while an object waits in `kfree_rcu`, or while a CPU that is being
        // flushed has a slab in transit. A second try waits for both.
        !heap.is_reentered()
            && [false, true].into_iter().any(|is_retry| {
                if is_retry {
                    heap.rcu_barrier();
                }
                slabs.flush();
                if is_retry {
                    // A CPU answers only between critical sections, and so with no slab in transit.
                    heap.cpu_ids().for_each(|cpu| heap.run_on(cpu, &|| ()));
                }
                slabs.shrink_nodes();
                if self.has(CacheFlags::TYPESAFE_BY_RCU) {
                    // Another CPU's shrink may be about to retire a slab.
                    Caches::of(heap).maintain(|_| ());
                    heap.rcu_barrier();
                }
                // A CPU that has reaped the last object may still be inside the cache.
                let was_empty = Caches::of(heap).maintain(|_| slabs.is_empty());
                heap.wait_for_reapers();
                let is_empty = || was_empty && slabs.is_empty();
                Caches::of(heap).maintain(|_| Caches::of(heap).drop_user(self, is_empty))
            })
    }
}

/// A cache was not destroyed, because it has live objects. Here it is, still working.
#[derive(Debug)]
pub struct CacheBusy<C>(pub C);

impl<C> fmt::Display for CacheBusy<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the cache still has live objects")
    }
}

impl<C: fmt::Debug> core::error::Error for CacheBusy<C> {}
