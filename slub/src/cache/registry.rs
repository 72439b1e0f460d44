//! The list of a heap's caches, and what keeps each one alive.
//!
//! A cache has *users*, who made it or were merged into it, and *pins*, one for each
//! [`CacheRef`]. When the last user destroys it, it is dead: nothing new can find it. When the last
//! pin goes, it leaves the list and is freed. So the list can be walked without holding its lock.

#![allow(unsafe_code)]

use core::iter;
use core::ptr::NonNull;

use super::{CacheEnv, Caches};
use crate::KmemCache;
use crate::record::Entry;
use crate::slab::CacheCtx;
use crate::sync::Link;

pub(crate) type CachePtr = NonNull<KmemCache>;

/// The most caches that a search looks at for one taking of the lock.
const BATCH: usize = 64;

/// A pin of a cache.
pub(crate) struct CacheRef<'a, E: CacheEnv> {
    pub env: &'a E,
    cache: CachePtr,
}

// SAFETY: it stands for two shared references to `Sync` values, and any CPU may drop its pin.
unsafe impl<E: CacheEnv> Send for CacheRef<'_, E> {}
// SAFETY: sharing it shares only those references.
unsafe impl<E: CacheEnv> Sync for CacheRef<'_, E> {}

impl<'a, E: CacheEnv> CacheRef<'a, E> {
    #[inline]
    pub fn ctx(&self) -> CacheCtx<'_, E> {
        CacheCtx { env: self.env, record: self }
    }

    /// The cache, with its pin, which only [`from_raw`](Self::from_raw) can drop.
    pub fn into_raw(self) -> CachePtr {
        core::mem::ManuallyDrop::new(self).cache
    }

    /// # Safety
    /// `cache` must have a pin from [`into_raw`](Self::into_raw) in this `env`, and that is dropped once.
    pub unsafe fn from_raw(env: &'a E, cache: CachePtr) -> Self {
        Self { env, cache }
    }

    /// Keeps the cache for as long as its heap, through which alone it is reached.
    pub fn leak(self) -> &'static KmemCache {
        // SAFETY: the pin is never dropped, so the record is never freed.
        unsafe { self.into_raw().as_ref() }
    }
}

impl<E: CacheEnv> core::ops::Deref for CacheRef<'_, E> {
    type Target = KmemCache;

    fn deref(&self) -> &KmemCache {
        // SAFETY: the pin keeps the record.
        unsafe { self.cache.as_ref() }
    }
}

impl<E: CacheEnv> Drop for CacheRef<'_, E> {
    fn drop(&mut self) {
        // SAFETY: the pin is this one's.
        unsafe { Caches::of(self.env).unpin(self.cache) };
    }
}

/// # Safety
/// The caller must hold the list's lock for `'a`, or a pin, and `cache` must be on the list.
unsafe fn listed<'a>(cache: CachePtr) -> &'a KmemCache {
    // SAFETY: a cache is freed only after it has left the list, without pins, under the lock.
    unsafe { cache.as_ref() }
}

impl<'a, E: CacheEnv> Caches<'a, E> {
    /// Every cache, newest first.
    pub fn all(self) -> impl Iterator<Item = CacheRef<'a, E>> {
        self.caches_where(|_| true)
    }

    /// The caches that are `wanted`, newest first. That is asked under the list's lock, one item ahead.
    pub fn caches_where(
        self,
        wanted: impl Fn(&KmemCache) -> bool,
    ) -> impl Iterator<Item = CacheRef<'a, E>> {
        let first = self.search(None, &wanted);
        iter::successors(first, move |view| self.search(Some(view), &wanted))
    }

    /// The cache at `address`, if there is one.
    pub fn find_cache(self, address: CachePtr) -> Option<CacheRef<'a, E>> {
        self.search(None, &|cache| cache.is(address))
    }

    pub fn wait_for_batches(self) {
        self.set().batches.wait(self.env.platform());
    }

    /// The newest live cache that is older than `after`, and `wanted`.
    fn search(
        self,
        after: Option<&CacheRef<'a, E>>,
        wanted: &dyn Fn(&KmemCache) -> bool,
    ) -> Option<CacheRef<'a, E>> {
        // The last cache of a batch is pinned, so that the next batch can go on from it.
        let mut passed = None;
        loop {
            let irq = self.env.mask();
            let newest = self.set().list.lock(&irq);
            // SAFETY: we hold the lock, and a pinned cache is listed.
            let follow = |link: &Link<CachePtr>| link.get().map(|cache| unsafe { listed(cache) });
            let first = follow(passed.as_ref().or(after).map_or(&newest, |it| &it.entry.older));
            let (_, (cache, is_found)) = iter::successors(first, |it| follow(&it.entry.older))
                .map(|cache| (cache, cache.entry.users.get() > 0 && wanted(cache)))
                .enumerate()
                .find(|&(index, (_, is_found))| is_found || index == BATCH)?;
            cache.entry.pins.add_references(1);
            drop(newest);
            drop(irq);
            passed = Some(CacheRef { env: self.env, cache: cache.into() });
            if is_found {
                return passed;
            }
        }
    }

    /// Gives a cache another user, whose objects have `size` bytes, unless its last is going.
    pub(super) fn add_user(self, cache: &KmemCache, size: usize) -> bool {
        let irq = self.env.mask();
        let _list = self.set().list.lock(&irq);
        let is_live = cache.entry.users.get() > 0 && cache.entry.closed.get() == 0;
        if is_live {
            cache.entry.users.add_references(1);
            cache.object_size.raise_to(size);
        }
        is_live
    }

    /// Lists a new cache, with one user.
    ///
    /// # Safety
    /// `cache` must be a finished record that nothing else refers to.
    pub unsafe fn register(self, cache: CachePtr) -> CacheRef<'a, E> {
        let irq = self.env.mask();
        let newest = self.set().list.lock(&irq);
        // SAFETY: we hold the lock. The new cache is listed from here on, and its view has its pin.
        unsafe {
            listed(cache).entry.older.set(newest.get());
            listed(cache).entry.pins.set(1);
            if let Some(older) = newest.get() {
                listed(older).entry.newer.set(Some(cache));
            }
            newest.set(Some(cache));
            CacheRef { env: self.env, cache }
        }
    }

    /// Drops one of a cache's users, but the last only if `last_may_go`. Otherwise it closes the
    /// cache, so that no new user leaves slabs on a CPU that was flushed already.
    pub fn drop_user(self, cache: &KmemCache, last_may_go: impl Fn() -> bool) -> bool {
        let irq = self.env.mask();
        let _list = self.set().list.lock(&irq);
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
    unsafe fn unpin(self, cache: CachePtr) {
        let irq = self.env.mask();
        let newest = self.set().list.lock(&irq);
        // SAFETY: we hold the lock, and the cache and its neighbours are listed.
        let entry = |cache| &unsafe { listed(cache) }.entry;
        let Entry { older, newer, users, pins, .. } = entry(cache);
        pins.add_references(-1);
        if pins.get() > 0 || users.get() > 0 {
            return;
        }
        newer.get().map_or(&*newest, |newer| &entry(newer).older).set(older.get());
        if let Some(older) = older.get() {
            entry(older).newer.set(newer.get());
        }
        drop(newest);
        drop(irq);
        // SAFETY: it is empty, and nothing can find it any more.
        unsafe { self.free_record(cache) };
    }
}
