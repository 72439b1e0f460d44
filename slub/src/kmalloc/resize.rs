//! The calls that need to know how large a live allocation is.

use core::ptr::NonNull;
use core::sync::atomic::{Ordering, compiler_fence};

use super::ZERO_SIZE_PTR;
use crate::{AllocError, CacheFlags, Gfp, Hardening, Heap, Hooks, Platform};

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// The bytes of `object` that may be used, which can be more than were asked for. From now on,
    /// debugging does not count a write to any of them as an overflow.
    ///
    /// # Safety
    /// `object` must be null, [`ZERO_SIZE_PTR`], or live, from this heap and the caller's.
    pub unsafe fn ksize(&self, object: *mut u8) -> usize {
        // SAFETY: the caller's promise is passed on.
        unsafe {
            let (_, room) = self.sizes(object);
            self.set_size(object, room);
            room
        }
    }

    /// Changes an allocation's size, in place if it has the room, and keeps its contents. With
    /// [`Gfp::ZERO`] on this and every earlier call for it, the new part is zero.
    ///
    /// On failure, `object` is untouched and still the caller's. A size of zero frees it.
    ///
    /// ```
    /// use slub::Gfp;
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// let text = heap.kmemdup(b"slab", Gfp::KERNEL)?;
    /// // SAFETY: it is live, and only the result is used from here on.
    /// unsafe {
    ///     let text = heap.krealloc(text.as_ptr(), 1000, Gfp::KERNEL)?;
    ///     assert_eq!((text.cast().read(), heap.ksize(text.as_ptr())), (*b"slab", 1024));
    /// }
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    ///
    /// # Safety
    /// As for [`ksize`](Self::ksize). On success, only the result may be used.
    #[track_caller]
    pub unsafe fn krealloc(
        &self,
        object: *mut u8,
        size: usize,
        gfp: Gfp,
    ) -> Result<NonNull<u8>, AllocError> {
        // SAFETY: the object is the caller's for `room` bytes, and a new one is larger than `used`.
        unsafe {
            let (used, room) = self.sizes(object);
            if let Some(same) = NonNull::new(object).filter(|_| (1..=room).contains(&size)) {
                // Zeroing what is given up keeps the promise for a later call that takes it back.
                if gfp.contains(Gfp::ZERO) || H::HARDENING.contains(Hardening::INIT_ON_ALLOC) {
                    same.add(size.min(used)).write_bytes(0, size.abs_diff(used));
                }
                self.set_size(object, size);
                return Ok(same);
            }
            let moved = self.kmalloc(size, gfp)?;
            if moved != ZERO_SIZE_PTR && used > 0 {
                moved.as_ptr().copy_from_nonoverlapping(object, used);
            }
            self.kfree(object);
            Ok(moved)
        }
    }

    /// [`kfree`](Self::kfree), after zeroing all of the allocation.
    ///
    /// # Safety
    /// As for `kfree`.
    #[track_caller]
    pub unsafe fn kfree_sensitive(&self, object: *mut u8) {
        // SAFETY: the object is the caller's for the bytes in use, and is given up.
        unsafe {
            if let (used @ 1.., _) = self.sizes(object) {
                object.write_bytes(0, used);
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
    unsafe fn sizes(&self, object: *mut u8) -> (usize, usize) {
        let Some(object) = NonNull::new(object).filter(|&object| object != ZERO_SIZE_PTR) else {
            return (0, 0);
        };
        // SAFETY: the object is live and the caller's.
        let Some((slabs, object)) = (unsafe { self.owner_of(object) }) else {
            let bytes = self.large_at(object).map_or(0, |block| Self::block_bytes(block.order()));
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
    pub(super) unsafe fn set_size(&self, object: *mut u8, size: usize) {
        // SAFETY: the object is live and the caller's.
        let owner = NonNull::new(object).and_then(|object| unsafe { self.owner_of(object) });
        if let Some((slabs, object)) = owner {
            slabs.set_requested_size(object, size);
        }
    }
}
