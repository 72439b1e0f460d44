//! The list of a heap's caches, and what keeps each one alive.
//!
//! A cache has *users*, who made it or were merged into it, and *pins*, one for each
//! [`CacheView`]. When the last user destroys it, it is dead: nothing new can find it. When the last
//! pin goes, it leaves the list and is freed. So the list can be walked without holding its lock.

use core::iter;
use core::ptr::NonNull;

use super::{CacheId, CacheView, Slabs};
use crate::platform::IrqGuard;
use crate::sync::{Link, Lock, Word};
use crate::{Heap, Hooks, KmemCache, Platform};

pub(crate) type CachePtr = NonNull<KmemCache>;

/// The most caches that a search looks at for one taking of the lock.
const BATCH: usize = 64;

/// A cache's place in the list. It changes only under the list's lock.
pub(super) struct Entry {
    older: Link<CachePtr>,
    newer: Link<CachePtr>,
    #[doc(alias = "refcount")]
    pub users: Word,
    pins: Word,
    /// Nonzero while its last user is destroying it, and for good if that user went while objects
    /// were live. Nothing is merged into it then.
    pub closed: Word,
}

impl Entry {
    pub fn new() -> Self {
        let (users, pins, closed) = (Word::new(1), Word::new(0), Word::new(0));
        Self { older: Link::none(), newer: Link::none(), users, pins, closed }
    }
}

pub(crate) struct Registry {
    /// The newest cache.
    #[doc(alias = "slab_caches")]
    list: Lock<Option<CachePtr>>,
    #[doc(alias("slab_mutex", "flush_lock"))]
    maintenance: Lock<()>,
    next_id: Word,
    /// The caches of [`KmemCache`]s, of `NodeSlabs` and of sheaves.
    pub records: Link<CachePtr>,
    pub nodes: Link<CachePtr>,
    pub sheaves: Link<CachePtr>,
}

impl Registry {
    pub const fn new() -> Self {
        Self {
            list: Lock::new(None),
            maintenance: Lock::new(()),
            next_id: Word::new(0),
            records: Link::none(),
            nodes: Link::none(),
            sheaves: Link::none(),
        }
    }

    pub(super) fn new_id(&self) -> Option<CacheId> {
        self.next_id.raise(1).map(CacheId)
    }
}

/// # Safety
/// The caller must hold the list's lock for `'a`, or a pin, and `cache` must be on the list.
unsafe fn listed<'a>(cache: CachePtr) -> &'a KmemCache {
    // SAFETY: a cache is freed only after it has left the list, without pins, under the lock.
    unsafe { cache.as_ref() }
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// Every cache, newest first, as `/proc/slabinfo` lists them. No lock is held between items.
    pub fn caches(&self) -> impl Iterator<Item = CacheView<'_, P, H>> {
        self.caches_where(|_| true)
    }

    /// The caches that are `wanted`, newest first. That is asked under the list's lock, one item ahead.
    pub(crate) fn caches_where(
        &self,
        wanted: impl Fn(&KmemCache) -> bool,
    ) -> impl Iterator<Item = CacheView<'_, P, H>> {
        let first = self.search(None, &wanted);
        iter::successors(first, move |view| self.search(Some(view), &wanted))
    }

    /// The cache at `address`, if there is one.
    pub(crate) fn find_cache(&self, address: CachePtr) -> Option<CacheView<'_, P, H>> {
        self.search(None, &|cache| cache.is(address))
    }

    /// Runs one batch of work that has slabs in transit: off their lists, but still counted.
    /// Interrupts are not masked while it waits for its turn.
    pub(crate) fn maintain<R>(&self, batch: impl FnOnce(&IrqGuard<'_, P>) -> R) -> R {
        loop {
            let irq = self.enter_critical();
            if let Some(_maintenance) = self.registry.maintenance.try_lock(&irq) {
                return batch(&irq);
            }
            drop(irq);
            self.registry.maintenance.wait_until_free(&self.platform);
        }
    }

    /// One of the heap's own caches, which are never destroyed.
    #[inline(always)]
    pub(crate) fn own_cache(&self, link: &Link<CachePtr>) -> Option<Slabs<'_, P, H>> {
        // SAFETY: these links are only given caches whose handles are leaked.
        link.get().map(|cache| Slabs { heap: self, cache: unsafe { cache.as_ref() } })
    }

    /// The newest live cache that is older than `after`, and `wanted`.
    fn search(
        &self,
        after: Option<&CacheView<'_, P, H>>,
        wanted: &dyn Fn(&KmemCache) -> bool,
    ) -> Option<CacheView<'_, P, H>> {
        let mut passed = None;
        loop {
            match self.search_batch(passed.as_ref().or(after), wanted)? {
                (view, true) => return Some(view),
                (view, false) => passed = Some(view),
            }
        }
    }

    /// What [`search`](Self::search) is after, with `true`, or else the last cache of one batch.
    fn search_batch(
        &self,
        after: Option<&CacheView<'_, P, H>>,
        wanted: &dyn Fn(&KmemCache) -> bool,
    ) -> Option<(CacheView<'_, P, H>, bool)> {
        let irq = self.mask();
        let newest = self.registry.list.lock(&irq);
        // SAFETY: we hold the lock, and `after` is pinned by its view, so it is listed.
        let follow = |link: Option<CachePtr>| link.map(|cache| unsafe { listed(cache) });
        let first = follow(after.map_or(*newest, |cache| cache.entry.older.get()));
        let (_, (cache, found)) = iter::successors(first, |cache| follow(cache.entry.older.get()))
            .map(|cache| (cache, cache.entry.users.get() > 0 && wanted(cache)))
            .enumerate()
            .find(|&(index, (_, found))| found || index == BATCH)?;
        cache.entry.pins.add_references(1);
        // SAFETY: the view takes over the pin that was just counted.
        Some((unsafe { CacheView::new(self, cache.into()) }, found))
    }

    /// Gives a cache another user, whose objects have `size` bytes, unless its last is going.
    pub(super) fn add_user(&self, cache: &KmemCache, size: usize) -> bool {
        let irq = self.mask();
        let _list = self.registry.list.lock(&irq);
        let is_live = cache.entry.users.get() > 0 && cache.entry.closed.get() == 0;
        if is_live {
            cache.entry.users.add_references(1);
            cache.object_size.set(cache.object_size().max(size));
        }
        is_live
    }

    /// Lists a new cache, with one user.
    ///
    /// # Safety
    /// `cache` must be a finished record that nothing else refers to.
    pub(crate) unsafe fn register(&self, cache: CachePtr) -> CacheView<'_, P, H> {
        let irq = self.mask();
        let mut newest = self.registry.list.lock(&irq);
        // SAFETY: we hold the lock. The new cache is listed from here on, and its view has its pin.
        unsafe {
            listed(cache).entry.older.set(*newest);
            listed(cache).entry.pins.set(1);
            if let Some(older) = newest.replace(cache) {
                listed(older).entry.newer.set(Some(cache));
            }
            CacheView::new(self, cache)
        }
    }

    /// Drops one of a cache's users, but the last only if `last_may_go`. Otherwise it closes the
    /// cache, so that no new user leaves slabs on a CPU that was flushed already.
    pub(super) fn drop_user(&self, cache: &KmemCache, last_may_go: impl Fn() -> bool) -> bool {
        let irq = self.mask();
        let _list = self.registry.list.lock(&irq);
        let may_go = cache.aliases() > 0 || last_may_go();
        cache.entry.users.add_references(-isize::from(may_go));
        if !may_go {
            cache.entry.closed.set(1);
        }
        may_go
    }

    /// Drops a pin, and frees a dead cache with its last.
    ///
    /// # Safety
    /// The caller must own that pin, and not use `cache` again.
    pub(super) unsafe fn unpin(&self, cache: CachePtr) {
        let irq = self.mask();
        let mut newest = self.registry.list.lock(&irq);
        // SAFETY: we hold the lock, and the cache and its neighbours are listed.
        let entry = |cache| &unsafe { listed(cache) }.entry;
        let Entry { older, newer, users, pins, .. } = entry(cache);
        pins.add_references(-1);
        // A hook cannot free the record. It stays listed, and dead.
        if pins.get() > 0 || users.get() > 0 || self.is_inside() {
            return;
        }
        match newer.get() {
            Some(newer) => entry(newer).older.set(older.get()),
            None => *newest = older.get(),
        }
        if let Some(older) = older.get() {
            entry(older).newer.set(newer.get());
        }
        drop(newest);
        drop(irq);
        // SAFETY: it is empty, and nothing can find it any more.
        unsafe { self.free_record(cache) };
    }
}
