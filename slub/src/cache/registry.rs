//! The list of a heap's caches, and what keeps each one alive.
//!
//! A cache has *users*, who made it or were merged into it, and *pins*, one for each
//! [`CacheView`]. When the last user destroys it, it is dead: nothing new can find it. When the last
//! pin goes, it leaves the list and is freed. So the list can be walked without holding its lock.

use core::iter;
use core::ptr::NonNull;

use super::{CacheId, CacheView, Slabs};
use crate::sync::{Link, Lock, TaskLock, Word};
use crate::{Heap, Hooks, KmemCache, Platform};

pub(crate) type CachePtr = NonNull<KmemCache>;

/// A cache's place in the list. It changes only under the list's lock.
pub(super) struct Entry {
    older: Link<CachePtr>,
    newer: Link<CachePtr>,
    #[doc(alias = "refcount")]
    pub users: Word,
    pins: Word,
    /// Nonzero if its last user went while objects were live. Nothing is merged into it then.
    pub abandoned: Word,
}

impl Entry {
    pub fn new() -> Self {
        let (users, pins, abandoned) = (Word::new(1), Word::new(0), Word::new(0));
        Self { older: Link::none(), newer: Link::none(), users, pins, abandoned }
    }
}

pub(crate) struct Registry {
    /// The newest cache.
    #[doc(alias = "slab_caches")]
    list: Lock<Option<CachePtr>>,
    #[doc(alias("slab_mutex", "flush_lock"))]
    pub maintenance: TaskLock,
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
            maintenance: TaskLock::new(()),
            next_id: Word::new(0),
            records: Link::none(),
            nodes: Link::none(),
            sheaves: Link::none(),
        }
    }

    pub(super) fn new_id(&self) -> CacheId {
        CacheId(self.next_id.add(1))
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
        let next = |after: Option<&KmemCache>| self.pick(after, |live| live.next(), false);
        iter::successors(next(None), move |view| next(Some(view)))
    }

    /// The cache at `address`, if there is one.
    pub(crate) fn find_cache(&self, address: CachePtr) -> Option<CacheView<'_, P, H>> {
        self.pick(None, |mut live| Iterator::find(&mut live, |cache| cache.is(address)), false)
    }

    /// One of the heap's own caches, which are never destroyed.
    #[inline(always)]
    pub(crate) fn own_cache(&self, link: &Link<CachePtr>) -> Option<Slabs<'_, P, H>> {
        // SAFETY: these links are only given caches whose handles are leaked.
        link.get().map(|cache| Slabs { heap: self, cache: unsafe { cache.as_ref() } })
    }

    /// Pins the cache that `choose` takes from the live ones older than `after`, which are offered
    /// newest first under the list's lock. With `as_user`, it gains a user too.
    pub(crate) fn pick(
        &self,
        after: Option<&KmemCache>,
        choose: impl for<'l> FnOnce(&mut dyn Iterator<Item = &'l KmemCache>) -> Option<&'l KmemCache>,
        as_user: bool,
    ) -> Option<CacheView<'_, P, H>> {
        let pinned = self.pin();
        let newest = self.registry.list.lock(&pinned);
        // SAFETY: we hold the lock, and `after` is pinned by the caller's view, so it is listed.
        let follow = |link: Option<CachePtr>| link.map(|cache| unsafe { listed(cache) });
        let first = follow(after.map_or(*newest, |cache| cache.entry.older.get()));
        let all = iter::successors(first, |cache| follow(cache.entry.older.get()));
        let cache = choose(&mut all.filter(|cache| cache.entry.users.get() > 0))?;
        cache.entry.users.add_unlocked(as_user.into());
        cache.entry.pins.add_unlocked(1);
        // SAFETY: the view takes over the pin that was just counted.
        Some(unsafe { CacheView::new(self, cache.into()) })
    }

    /// Lists a new cache, with one user.
    ///
    /// # Safety
    /// `cache` must be a finished record that nothing else refers to.
    pub(crate) unsafe fn register(&self, cache: CachePtr) -> CacheView<'_, P, H> {
        let pinned = self.pin();
        let mut newest = self.registry.list.lock(&pinned);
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

    /// Drops one of a cache's users. The last goes only if the cache has no slabs.
    pub(super) fn drop_user(&self, cache: Slabs<'_, P, H>) -> bool {
        let pinned = self.pin();
        let _list = self.registry.list.lock(&pinned);
        let may_go = cache.cache.aliases() > 0 || cache.is_empty();
        cache.cache.entry.users.add_unlocked(-isize::from(may_go));
        may_go
    }

    /// Drops a pin, and frees a dead cache with its last.
    ///
    /// # Safety
    /// The caller must own that pin, and not use `cache` again.
    pub(super) unsafe fn unpin(&self, cache: CachePtr) {
        let pinned = self.pin();
        let mut newest = self.registry.list.lock(&pinned);
        // SAFETY: we hold the lock, and the cache and its neighbours are listed.
        let entry = |cache| &unsafe { listed(cache) }.entry;
        let Entry { older, newer, users, pins, .. } = entry(cache);
        pins.add_unlocked(-1);
        if pins.get() > 0 || users.get() > 0 {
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
        // SAFETY: it is empty, and nothing can find it any more.
        unsafe { self.free_record(cache) };
    }
}
