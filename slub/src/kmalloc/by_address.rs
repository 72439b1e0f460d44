//! Freeing, measuring and resizing an allocation that is known only by its address.

#![allow(unsafe_code)]

use core::panic::Location;
use core::ptr::NonNull;
use core::sync::atomic::{Ordering, compiler_fence};

use super::{Kmalloc, KmallocEnv, ZERO_SIZE_PTR};
use crate::cache::{self, CachePtr, is_charged};
use crate::ids::Caller;
use crate::page::{Pages, Role, Run};
use crate::slab::debug::{Marks, report_pointer, set_requested_size};
use crate::slab::{CacheCtx, Object, Owned, Request, Slab};
use crate::unwind::no_unwind;
use crate::{AllocError, CacheFlags, Fault, Gfp, ZoneKind};

impl<'a, E: KmallocEnv> Kmalloc<'a, E> {
    /// # Safety
    /// As for [`Heap::kfree`](crate::Heap::kfree).
    #[track_caller]
    #[inline(always)]
    pub unsafe fn kfree(self, object: *mut u8) {
        // SAFETY: no page holds null, and the caller's promise is passed on.
        unsafe {
            match Slab::guess_at(self.env, object.addr()) {
                Some((record, slab)) => {
                    self.free_in(record, slab, NonNull::new_unchecked(object), Location::caller());
                }
                None => self.free_by_address(object, Location::caller()),
            }
        }
    }

    /// # Safety
    /// `object` must be a live object of `slab`, and is given up.
    #[track_caller]
    #[inline(always)]
    pub unsafe fn kfree_in(self, slab: Slab, object: NonNull<u8>) {
        // SAFETY: a slab with a live object has a cache.
        unsafe { self.free_in(slab.0.cache().unwrap_unchecked(), slab, object, Location::caller()) }
    }

    /// # Safety
    /// `object` must be a live object of `slab`, whose cache has `record`, and is given up.
    #[inline(always)]
    unsafe fn free_in(self, record: CachePtr, slab: Slab, object: NonNull<u8>, caller: Caller) {
        // SAFETY: a live object keeps its cache.
        let (record, object) = unsafe { (record.as_ref(), Object::new(object)) };
        cache::free(CacheCtx { env: self.env, record }, object, Some(slab), caller);
    }

    /// [`kfree`](Self::kfree) by a search, which finds any allocation.
    ///
    /// # Safety
    /// As for `kfree`.
    #[inline(never)]
    pub unsafe fn free_by_address(self, object: *mut u8, caller: Caller) {
        let Some(object) = NonNull::new(object).filter(|&object| object != ZERO_SIZE_PTR) else {
            return;
        };
        let page = self.pages().page_at(object.addr().get());
        match page.and_then(Slab::holding) {
            // SAFETY: the caller's promise is passed on.
            Some((record, slab)) => unsafe { self.free_in(record, slab, object, caller) },
            None => self.kfree_large(page, object, caller),
        }
    }

    /// The cache of `object`, unless it is not in a slab.
    ///
    /// # Safety
    /// If it is in a slab, it must be a live object that the caller owns.
    #[doc(alias = "virt_to_cache")]
    #[inline]
    unsafe fn owner_of(self, object: NonNull<u8>) -> Option<(CacheCtx<'a, E>, Object)> {
        let cache = self.pages().page_at(object.addr().get())?.cache()?;
        // SAFETY: a cache with a live object cannot be destroyed.
        Some(unsafe { (CacheCtx { env: self.env, record: cache.as_ref() }, Object::new(object)) })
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
                if gfp.contains(Gfp::ZERO) || self.env.inits_on_alloc() {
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
            no_unwind(|| self.free_by_address(object, caller));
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
            Some((cache, object)) => (
                Slab::holding(page).map_or(page, |(_, slab)| slab.0),
                is_charged(cache, object),
                cache.has(CacheFlags::RECLAIM_ACCOUNT) || gfp.intersects(Gfp::ZONES),
            ),
            None => (page, page.is(Role::LargeCharged), true),
        };
        let zone = self.pages().zone_of(block).map_or(ZoneKind::Normal, |zone| zone.kind);
        let is_local = || block.node() == self.pages().home_node(&self.env.mask());
        zone <= gfp.zone()
            && (is_charged || !self.env.is_watched() || !gfp.contains(Gfp::ACCOUNT))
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
        let Some((cache, object)) = (unsafe { self.owner_of(object) }) else {
            let bytes = self
                .large_at(object)
                .map_or(0, |block| Pages::<E>::run_bytes(Run::recorded(block)).len());
            return (bytes, bytes);
        };
        let layout = &cache.layout;
        let room = if cache.has(CacheFlags::RED_ZONE | CacheFlags::POISON) {
            layout.object_size
        } else if cache.has(CacheFlags::STORE_USER) || cache.preserves_objects() {
            layout.inuse
        } else {
            layout.size
        };
        let keeps_size = E::DEBUGGING && layout.requested_size.is_some();
        (if keeps_size { Marks::of(&cache, object).requested_size() } else { room }, room)
    }

    /// Tells a cache that keeps the requested size of a new one.
    ///
    /// # Safety
    /// As for [`ksize`](Self::ksize).
    #[inline]
    pub(super) unsafe fn set_size(self, object: *mut u8, size: usize) {
        let object = NonNull::new(object).filter(|_| E::DEBUGGING);
        // SAFETY: the object is live and the caller's.
        if let Some((cache, object)) = object.and_then(|object| unsafe { self.owner_of(object) }) {
            set_requested_size(cache, object, size);
        }
    }
}
