//! Frees that wait for a grace period: whole slabs of type-safe caches, and single objects.
//!
//! Both wait in queues, oldest first, each with the name of its period. The heap polls the
//! platform, so it needs no callback, and no fixed address.

use core::fmt;
use core::ptr::NonNull;

use crate::cache::{Slab, Slabs};
use crate::page::{Page, PageList, Role};
use crate::sync::{Guard, Link, Lock, TaskLock, Word};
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

pub(crate) struct Deferred {
    queues: Lock<Queues>,
    /// Held from taking something off a queue until it is freed.
    reaping: TaskLock,
}

impl Deferred {
    pub const fn new() -> Self {
        Self {
            queues: Lock::new(Queues { slabs: PageList::new(), oldest: None, newest: None }),
            reaping: TaskLock::new(()),
        }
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
        let pinned = self.pin();
        let mut queues = self.deferred.queues.lock(&pinned);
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
    pub(crate) fn retire(&self, slab: Slab) {
        let pinned = self.pin();
        let mut queues = self.deferred.queues.lock(&pinned);
        slab.0.set_role(Role::Retired);
        slab.0.pair.tag.set(self.platform.grace_periods().map_or(0, |periods| periods.begin()));
        queues.slabs.push_back(slab.0);
    }

    /// Frees all whose grace period has ended. Call it now and then, such as from the timer's
    /// interrupt: otherwise they wait until memory runs short. It does not block.
    pub fn reap(&self) {
        if let Some(_reaping) = self.deferred.reaping.try_lock() {
            self.reap_locked();
        }
    }

    /// Waits until everything that is waiting for a grace period now has been freed. It blocks.
    pub fn rcu_barrier(&self) {
        let Some(periods) = self.platform.grace_periods() else { return };
        let _reaping = self.exclude_reapers();
        let period = {
            let pinned = self.pin();
            let queues = self.deferred.queues.lock(&pinned);
            (queues.oldest.is_some() || queues.slabs.len() > 0).then(|| periods.begin())
        };
        let has_ended = |period| {
            let _pinned = self.pin();
            periods.has_ended(period)
        };
        while period.is_some_and(|period| !has_ended(period)) {
            self.platform.relax();
        }
        self.reap_locked();
    }

    /// Waits for any CPU that is reaping. It may still be inside a cache that it has just emptied.
    pub(crate) fn exclude_reapers(&self) -> Guard<'_, ()> {
        self.deferred.reaping.lock(&self.platform)
    }

    fn reap_locked(&self) {
        while let Some(object) = self.next_ripe_object() {
            // SAFETY: it was given up to `kfree_rcu`, and its readers are gone.
            unsafe { self.kfree(object.as_ptr()) };
        }
        while let Some(slab) = self.next_ripe_slab() {
            if let Some(cache) = slab.0.cache.get() {
                // SAFETY: the slab is still counted, and destroying waits for `reaping`.
                Slabs { heap: self, cache: unsafe { cache.as_ref() } }.release(slab);
            }
        }
    }

    fn next_ripe_object(&self) -> Option<NonNull<u8>> {
        let (periods, pinned) = (self.platform.grace_periods()?, self.pin());
        let mut queues = self.deferred.queues.lock(&pinned);
        // SAFETY: a queued head is live until its object is freed.
        let head = Some(unsafe { queues.oldest?.as_ref() })
            .filter(|head| periods.has_ended(head.period.get()))?;
        queues.oldest = head.next.get();
        queues.newest = queues.oldest.and(queues.newest);
        head.object.get()
    }

    fn next_ripe_slab(&self) -> Option<Slab> {
        let (periods, pinned) = (self.platform.grace_periods()?, self.pin());
        let mut queues = self.deferred.queues.lock(&pinned);
        let page = queues.slabs.first().filter(|page| periods.has_ended(page.pair.tag.get()))?;
        queues.slabs.remove(page);
        Some(Slab(page))
    }

    /// The slabs that wait for a grace period, if their list is sound.
    pub(crate) fn retired_slabs(&self) -> Option<impl Iterator<Item = Page>> {
        let pinned = self.pin();
        let queues = self.deferred.queues.lock(&pinned);
        queues.slabs.is_consistent().then(|| queues.slabs.iter().take(queues.slabs.len()))
    }
}

impl fmt::Debug for RcuHead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RcuHead").finish_non_exhaustive()
    }
}
