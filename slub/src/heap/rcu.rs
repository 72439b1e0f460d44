//! Frees that wait for a grace period: whole slabs of type-safe caches, and single objects.
//!
//! Both wait in queues, oldest first, each with the name of its period. The heap polls the
//! platform, so it needs no callback, and no fixed address.

#![allow(unsafe_code)]

use core::fmt;
use core::panic::Location;
use core::ptr::NonNull;

use crate::cache::{Caches, Owned, Slab, Slabs};
use crate::kmalloc::Kmalloc;
use crate::page::{ListSnapshot, PageList, Role};
use crate::platform::{Env, Lock};
use crate::sync::{Link, Word};
use crate::{Heap, Hooks, Platform};

/// The room that an object lends to [`Heap::kfree_rcu`], so that its readers' fields stay whole.
#[doc(alias = "rcu_head")]
pub struct RcuHead {
    next: Link<NonNull<RcuHead>>,
    object: Link<NonNull<u8>>,
    period: Word,
}

impl RcuHead {
    /// A head that is not in use.
    pub const fn new() -> Self {
        Self { next: Link::none(), object: Link::none(), period: Word::new(0) }
    }
}

impl Default for RcuHead {
    fn default() -> Self {
        Self::new()
    }
}

struct Queues {
    /// A slab's period is in its descriptor's tag.
    slabs: PageList,
    oldest: Option<NonNull<RcuHead>>,
    newest: Option<NonNull<RcuHead>>,
}

// SAFETY: the heads were given up to the heap, and any CPU may free their objects.
unsafe impl Send for Queues {}

pub(crate) struct Deferred {
    queues: Lock<Queues>,
}

impl Deferred {
    pub const fn new() -> Self {
        Self { queues: Lock::new(Queues { slabs: PageList::new(), oldest: None, newest: None }) }
    }
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// Frees `object` once a grace period has passed. It does not block or allocate.
    ///
    /// ```
    /// use core::ptr::NonNull;
    /// use slub::{Heap, Platform, RcuHead};
    ///
    /// struct Route {
    ///     gateway: u32,
    ///     head: RcuHead,
    /// }
    ///
    /// /// # Safety
    /// /// `route` must be from `heap`, and out of the reach of new readers.
    /// unsafe fn retire(heap: &Heap<impl Platform>, route: NonNull<Route>) {
    ///     // SAFETY: the caller gives up the route, and its head lies inside it.
    ///     unsafe {
    ///         let head = NonNull::new_unchecked(&raw mut (*route.as_ptr()).head);
    ///         heap.kfree_rcu(route.cast(), head);
    ///     }
    /// }
    /// ```
    ///
    /// # Panics
    /// If the platform has no [`grace_periods`](Platform::grace_periods).
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree), but that readers who already have the object may go on using
    /// it. `head` must lie inside it, and be used for nothing else.
    pub unsafe fn kfree_rcu(&self, object: NonNull<u8>, head: NonNull<RcuHead>) {
        let periods =
            self.platform.grace_periods().expect("kfree_rcu needs Platform::grace_periods");
        let irq = self.mask();
        let mut queues = self.deferred.queues.lock(&irq);
        // SAFETY: a head is ours from this call until it is reaped.
        unsafe {
            head.write(RcuHead { period: Word::new(periods.begin()), ..RcuHead::new() });
            head.as_ref().object.set(Some(object));
            match queues.newest.replace(head) {
                Some(before) => before.as_ref().next.set(Some(head)),
                None => queues.oldest = Some(head),
            }
        }
    }

    /// Queues an empty slab. It stays in its cache's count, which keeps the cache alive.
    #[doc(alias = "rcu_free_slab")]
    pub(super) fn defer_slab(&self, slab: Slab) {
        let irq = self.mask();
        let mut queues = self.deferred.queues.lock(&irq);
        slab.0.set_role(Role::Retired);
        slab.0.pair.tag.set(self.platform.grace_periods().map_or(0, |periods| periods.begin()));
        queues.slabs.push_back(slab.0);
    }

    /// Frees all whose grace period has ended. Call it now and then, such as from the timer's
    /// interrupt: otherwise they wait until memory runs short. It does not block.
    pub fn reap(&self) {
        if self.platform.grace_periods().is_some() && self.has_deferred() && !self.is_reentered() {
            self.reap_all();
        }
    }

    /// Waits until everything that is waiting for a grace period now has been freed. It blocks.
    pub fn rcu_barrier(&self) {
        let Some(periods) = self.platform.grace_periods().filter(|_| !self.is_reentered()) else {
            return;
        };
        let period = self.has_deferred().then(|| {
            let _irq = self.mask();
            periods.begin()
        });
        let has_ended = |period| {
            let _irq = self.mask();
            periods.has_ended(period)
        };
        while period.is_some_and(|period| !has_ended(period)) {
            self.platform.relax();
        }
        self.reap_all();
    }

    fn has_deferred(&self) -> bool {
        let irq = self.mask();
        let queues = self.deferred.queues.lock(&irq);
        queues.oldest.is_some() || queues.slabs.len() > 0
    }

    /// Its last batch also waits for what another CPU has taken off a queue, and not yet freed.
    fn reap_all(&self) {
        while Caches::of(self).maintain(|_| self.reap_one()) {}
    }

    /// Frees one object or slab, if the grace period of any has ended.
    fn reap_one(&self) -> bool {
        if let Some(object) = self.next_expired_object() {
            // SAFETY: it was given up to `kfree_rcu`, and its readers are gone.
            unsafe { Kmalloc::of(self).free_by_address(object.as_ptr(), Location::caller()) };
            return true;
        }
        let Some(slab) = self.next_expired_slab() else { return false };
        if let Some(cache) = slab.0.cache() {
            // SAFETY: the slab is still counted, and a destroy waits for this batch.
            Slabs { env: self, cache: unsafe { cache.as_ref() } }.release(slab);
        }
        true
    }

    fn next_expired_object(&self) -> Option<NonNull<u8>> {
        let (periods, irq) = (self.platform.grace_periods()?, self.mask());
        let mut queues = self.deferred.queues.lock(&irq);
        // SAFETY: a queued head is live until its object is freed.
        let head = Some(unsafe { queues.oldest?.as_ref() })
            .filter(|head| periods.has_ended(head.period.get()))?;
        queues.oldest = head.next.get();
        queues.newest = queues.oldest.and(queues.newest);
        head.object.get()
    }

    fn next_expired_slab(&self) -> Option<Slab> {
        let (periods, irq) = (self.platform.grace_periods()?, self.mask());
        let mut queues = self.deferred.queues.lock(&irq);
        let page = queues.slabs.first().filter(|page| periods.has_ended(page.pair.tag.get()))?;
        queues.slabs.remove(page);
        Some(Slab(page))
    }

    /// The slabs that wait for a grace period.
    pub(crate) fn retired_slabs(&self) -> ListSnapshot {
        self.deferred.queues.lock(&self.mask()).slabs.snapshot()
    }
}

impl fmt::Debug for RcuHead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RcuHead").finish_non_exhaustive()
    }
}
