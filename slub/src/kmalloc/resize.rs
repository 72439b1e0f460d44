//! The calls that need to know how large a live allocation is.

use core::panic::Location;
use core::ptr::NonNull;
use core::sync::atomic::{Ordering, compiler_fence};

use super::{Kmalloc, KmallocEnv, ZERO_SIZE_PTR};
use crate::cache::Request;
use crate::page::{Pages, Run};
use crate::unwind::no_unwind;
use crate::{AllocError, CacheFlags, Gfp, Hardening};

impl<'a, E: KmallocEnv> Kmalloc<'a, E> {
    /// # Safety
    /// As for [`Heap::ksize`](crate::Heap::ksize).
    pub unsafe fn ksize(self, object: *mut u8) -> usize {
        // SAFETY: the caller's promise is passed on.
        unsafe {
            let (used, room) = self.sizes(object);
            if used == room || self.set_size(object, room) { room } else { used }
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
        // SAFETY: the object is the caller's for `room` bytes, and a new one is larger than `used`.
        unsafe {
            let (used, room) = self.sizes(object);
            if let Some(same) = NonNull::new(object).filter(|_| (1..=room).contains(&size))
                && (size <= used || self.set_size(object, size))
            {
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
                moved.as_ptr().copy_from_nonoverlapping(object, used);
            }
            // A caller who saw this unwind would free the object again.
            let caller = Location::caller();
            no_unwind(|| self.kfree_other(object, caller));
            Ok(moved)
        }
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
    unsafe fn sizes(self, object: *mut u8) -> (usize, usize) {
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

    /// Tells a cache that keeps the requested size of a new one. Only a hook can be refused.
    ///
    /// # Safety
    /// As for [`ksize`](Self::ksize).
    #[inline]
    pub(super) unsafe fn set_size(self, object: *mut u8, size: usize) -> bool {
        // SAFETY: the object is live and the caller's.
        let owner = NonNull::new(object).and_then(|object| unsafe { self.owner_of(object) });
        owner.filter(|(slabs, _)| slabs.cache.layout.requested_size.is_some()).is_none_or(
            |(slabs, object)| {
                let slab = self.caches().slab_at(object.addr());
                slab.is_some_and(|(slab, _)| slabs.resize_checked(slab, object, size))
            },
        )
    }
}
