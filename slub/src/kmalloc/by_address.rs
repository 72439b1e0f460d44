//! Freeing, measuring and resizing an allocation that is known only by its address.

#![allow(unsafe_code)]

use core::panic::Location;
use core::ptr::NonNull;
use core::sync::atomic::{Ordering, compiler_fence};

use super::{Kmalloc, KmallocEnv, ZERO_SIZE_PTR};
use crate::cache::{Object, Owned, Request, Slab, Slabs};
use crate::debug::report_pointer;
use crate::ids::Caller;
use crate::page::{Pages, Role, Run};
use crate::unwind::no_unwind;
use crate::{AllocError, CacheFlags, Fault, Gfp, Hardening, ZoneKind};

impl<'a, E: KmallocEnv> Kmalloc<'a, E> {
    /// # Safety
    /// As for [`Heap::kfree`](crate::Heap::kfree).
    #[track_caller]
    pub unsafe fn kfree(self, object: *mut u8) {
        match self.caches().guess_owner(object.addr()) {
            // SAFETY: no page holds null. A live object keeps its cache, and the caller gives it up.
            Some((cache, slab)) => unsafe {
                let object = Object::new(NonNull::new_unchecked(object));
                Slabs { env: self.env, cache: cache.as_ref() }.free_in(
                    slab,
                    object,
                    Location::caller(),
                );
            },
            // SAFETY: the caller's promise is passed on.
            None => unsafe { self.kfree_other(object, Location::caller()) },
        }
    }

    /// # Safety
    /// `object` must be a live object of `slab`, and is given up.
    #[track_caller]
    pub unsafe fn kfree_in(self, slab: Slab, object: NonNull<u8>) {
        // SAFETY: a slab with a live object has a cache, which that object keeps.
        let (cache, object) =
            unsafe { (slab.0.cache().unwrap_unchecked().as_ref(), Object::new(object)) };
        Slabs { env: self.env, cache }.free_in(slab, object, Location::caller());
    }

    /// Everything but an object of a slab in the region that was guessed.
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree).
    #[cold]
    #[inline(never)]
    pub(super) unsafe fn kfree_other(self, object: *mut u8, caller: Caller) {
        let Some(object) = NonNull::new(object).filter(|&object| object != ZERO_SIZE_PTR) else {
            return;
        };
        // SAFETY: the caller's promise is passed on.
        unsafe { self.free_by_address(object, caller) };
    }

    /// # Safety
    /// `object` must be live and from this heap, and is given up.
    pub unsafe fn free_by_address(self, object: NonNull<u8>, caller: Caller) {
        let page = self.pages().page_at(object.addr().get());
        match page.and_then(Slab::holding) {
            // SAFETY: a live object keeps its cache, and the caller gives it up.
            Some((cache, slab)) => unsafe {
                let slabs = Slabs { env: self.env, cache: cache.as_ref() };
                slabs.free_in(slab, Object::new(object), caller);
            },
            None => self.kfree_large(page, object, caller),
        }
    }

    /// The cache of `object`, unless it is not in a slab.
    ///
    /// # Safety
    /// If it is in a slab, it must be a live object that the caller owns.
    #[doc(alias = "virt_to_cache")]
    #[inline]
    unsafe fn owner_of(self, object: NonNull<u8>) -> Option<(Slabs<'a, E>, Object)> {
        let cache = self.pages().page_at(object.addr().get())?.cache()?;
        // SAFETY: a cache with a live object cannot be destroyed.
        Some(unsafe { (Slabs { env: self.env, cache: cache.as_ref() }, Object::new(object)) })
    }

    /// # Safety
    /// As for [`Heap::free_pages`](crate::Heap::free_pages).
    #[track_caller]
    pub unsafe fn free_pages(self, block: NonNull<u8>) {
        match self.block_at(block) {
            Some(block) if block.is(Role::Pages) => self.free_block(block),
            Some(block) if E::CALLBACKS && block.is(Role::PagesCharged) => {
                self.env
                    .uncharge(block.address(), Pages::<E>::run_bytes(Run::recorded(block)).len());
                self.free_block(block);
            }
            _ => report_pointer(
                self.env,
                Fault::NotSlabMemory,
                None,
                block,
                Some(Location::caller()),
            ),
        }
    }

    /// # Safety
    /// As for [`Heap::ksize`](crate::Heap::ksize).
    pub unsafe fn ksize(self, object: *mut u8) -> usize {
        // SAFETY: the caller's promise is passed on.
        unsafe {
            let (used, room) = self.sizes(object);
            if used != room {
                self.set_size(object, room);
            }
            room
        }
    }

    /// # Safety
    /// As for [`Heap::krealloc`](crate::Heap::krealloc).
    #[track_caller]
    pub unsafe fn krealloc(
        self,
        object: *mut u8,
        size: usize,
        gfp: Gfp,
    ) -> Result<NonNull<u8>, AllocError> {
        // SAFETY: the object is the caller's for `room` bytes, and a new one for `size`.
        unsafe {
            let (used, room) = self.sizes(object);
            let can_stay = |&object: &_| (1..=room).contains(&size) && self.is_of_kind(object, gfp);
            if let Some(same) = NonNull::new(object).filter(can_stay) {
                if size > used {
                    self.set_size(object, size);
                }
                // Zeroing what is given up keeps the promise for a later call that takes it back.
                if gfp.contains(Gfp::ZERO) || E::HARDENING.contains(Hardening::INIT_ON_ALLOC) {
                    same.add(size.min(used)).write_bytes(0, size.abs_diff(used));
                }
                if size < used {
                    self.set_size(object, size);
                }
                return Ok(same);
            }
            let moved =
                self.serve(Request { gfp, node: None, size, caller: Location::caller() })?;
            if moved != ZERO_SIZE_PTR && used > 0 {
                moved.as_ptr().copy_from_nonoverlapping(object, used.min(size));
            }
            // A caller who saw this unwind would free the object again.
            let caller = Location::caller();
            no_unwind(|| self.kfree_other(object, caller));
            Ok(moved)
        }
    }

    /// Whether `object` is memory that `gfp` could have given.
    ///
    /// # Safety
    /// It must be live and the caller's.
    unsafe fn is_of_kind(self, object: NonNull<u8>, gfp: Gfp) -> bool {
        if !gfp.picks_cache() && !gfp.contains(Gfp::THISNODE) {
            return true;
        }
        let Some(page) = self.pages().page_at(object.addr().get()) else { return false };
        // SAFETY: the caller's promise is passed on.
        let (block, is_charged, is_apart) = match unsafe { self.owner_of(object) } {
            Some((slabs, object)) => (
                Slab::holding(page).map_or(page, |(_, slab)| slab.0),
                slabs.is_charged(object),
                slabs.cache.has(CacheFlags::RECLAIM_ACCOUNT) || gfp.intersects(Gfp::ZONES),
            ),
            None => (page, page.is(Role::LargeCharged), true),
        };
        let zone = self.pages().zone_of(block).map_or(ZoneKind::Normal, |zone| zone.kind);
        let is_local = || block.node() == self.pages().home_node(&self.env.mask());
        zone <= gfp.zone()
            && (is_charged || !E::CALLBACKS || !gfp.contains(Gfp::ACCOUNT))
            && (is_apart || !gfp.contains(Gfp::RECLAIMABLE))
            && (!gfp.contains(Gfp::THISNODE) || is_local())
    }

    /// # Safety
    /// As for [`Heap::kfree_sensitive`](crate::Heap::kfree_sensitive).
    #[track_caller]
    pub unsafe fn kfree_sensitive(self, object: *mut u8) {
        // SAFETY: the object is the caller's for as many bytes as `ksize` says, and is given up.
        unsafe {
            if let room @ 1.. = self.ksize(object) {
                object.write_bytes(0, room);
                // The compiler must not drop the zeroing as a store to memory that is being freed.
                core::hint::black_box(object);
                compiler_fence(Ordering::SeqCst);
            }
            self.kfree(object);
        }
    }

    /// The bytes that may be in use, and the bytes that there is room for. They differ only in a
    /// cache that keeps the requested size.
    ///
    /// # Safety
    /// As for [`ksize`](Self::ksize).
    #[doc(alias = "slab_ksize")]
    pub unsafe fn sizes(self, object: *mut u8) -> (usize, usize) {
        let Some(object) = NonNull::new(object).filter(|&object| object != ZERO_SIZE_PTR) else {
            return (0, 0);
        };
        // SAFETY: the object is live and the caller's.
        let Some((slabs, object)) = (unsafe { self.owner_of(object) }) else {
            let bytes = self
                .large_at(object)
                .map_or(0, |block| Pages::<E>::run_bytes(Run::recorded(block)).len());
            return (bytes, bytes);
        };
        let (cache, layout) = (slabs.cache, &slabs.cache.layout);
        let room = if cache.has(CacheFlags::RED_ZONE | CacheFlags::POISON) {
            layout.object_size
        } else if cache.has(CacheFlags::STORE_USER) || cache.preserves_objects() {
            layout.inuse
        } else {
            layout.size
        };
        (if layout.requested_size.is_some() { slabs.requested_size(object) } else { room }, room)
    }

    /// Tells a cache that keeps the requested size of a new one.
    ///
    /// # Safety
    /// As for [`ksize`](Self::ksize).
    #[inline]
    pub(super) unsafe fn set_size(self, object: *mut u8, size: usize) {
        let Some(object) = NonNull::new(object).filter(|_| !E::TINY) else { return };
        // SAFETY: the object is live and the caller's.
        let Some((slabs, object)) = (unsafe { self.owner_of(object) }) else { return };
        if slabs.cache.layout.requested_size.is_some() {
            slabs.resize_checked(object, size);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::Alone;
    use super::*;

    #[test]
    fn an_address_alone_gives_the_size_and_frees_the_memory() {
        let env = Alone::started();
        for (size, class) in [(1, 8), (65, 96), (193, 256), (8192, 8192), (8193, 16384)] {
            let object = env.kmalloc(size).unwrap();
            // SAFETY: it is live, and freed once.
            unsafe {
                assert_eq!(Kmalloc::of(&env).ksize(object.as_ptr()), class);
                Kmalloc::of(&env).kfree(object.as_ptr());
            }
            assert_eq!(env.kmalloc(size), Ok(object));
        }
    }
}
