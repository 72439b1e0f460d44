//! A heap as Rust's allocator: `kmalloc` for a [`Layout`].
//!
//! A size that is a multiple of an alignment falls in a class with that alignment, and blocks of
//! pages are aligned to their size. So padding the size is all that any alignment takes.

use core::alloc::{GlobalAlloc, Layout};
use core::panic::Location;
use core::ptr::{self, NonNull};

use crate::cache::{Object, Request};
use crate::heap::Caller;
use crate::{AllocError, Gfp, Heap, Hooks, NodeId, Platform};

/// The offset of the last byte, once the size is padded. A size of zero gives `usize::MAX`.
#[inline(always)]
fn last_byte(layout: Layout) -> usize {
    layout.size().wrapping_sub(1) | (layout.align() - 1)
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// Memory for `layout`, of any size and alignment.
    #[inline(always)]
    pub(crate) fn alloc_layout(
        &self,
        layout: Layout,
        gfp: Gfp,
        node: Option<NodeId>,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        match self.small_cache(last_byte(layout), gfp, caller) {
            Some(cache) => cache.alloc(Request { gfp, node, size: layout.size(), caller }),
            None => self.alloc_other_layout(layout, gfp, node, caller),
        }
    }

    #[cold]
    #[inline(never)]
    fn alloc_other_layout(
        &self,
        layout: Layout,
        gfp: Gfp,
        node: Option<NodeId>,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        if layout.size() == 0 {
            return Ok(layout.dangling_ptr());
        }
        if last_byte(layout) < Self::KMALLOC_MAX_SIZE {
            return self.serve_other(gfp, node, last_byte(layout) + 1, caller);
        }
        // The platform is not told of flags, so it cannot keep these promises.
        if gfp.intersects(Gfp::ZONES | Gfp::THISNODE | Gfp::ACCOUNT) {
            return Err(AllocError);
        }
        let block = self.platform.alloc_oversize(layout).ok_or(AllocError)?;
        if gfp.contains(Gfp::ZERO) {
            // SAFETY: the block is new, and has this size.
            unsafe { block.write_bytes(0, layout.size()) };
        }
        Ok(block)
    }

    /// Frees by layout, which names the cache without a look at the page's descriptor.
    ///
    /// # Safety
    /// `object` must be live, and from [`alloc_layout`](Self::alloc_layout) with this layout and no
    /// flag that picks a kind of cache.
    #[inline(always)]
    pub(crate) unsafe fn free_layout(&self, object: NonNull<u8>, layout: Layout, caller: Caller) {
        // SAFETY: the caller gives the object up, and the same layout finds the same cache.
        unsafe {
            match self
                .small_cache(last_byte(layout), Gfp::NOWAIT, caller)
                .filter(|_| !Self::RANDOM_KMALLOC)
            {
                Some(cache) => cache.free(Object::new(object), caller),
                None => self.free_any_layout(object, layout, caller),
            }
        }
    }

    /// # Safety
    /// `object` must be live, and from [`alloc_layout`](Self::alloc_layout) with this layout.
    #[inline(never)]
    pub(crate) unsafe fn free_any_layout(
        &self,
        object: NonNull<u8>,
        layout: Layout,
        caller: Caller,
    ) {
        // SAFETY: the layout says which of the three ways it came.
        unsafe {
            if last_byte(layout) < Self::KMALLOC_MAX_SIZE {
                self.kfree_other(object.as_ptr(), caller);
            } else if layout.size() > 0 {
                self.platform.free_oversize(object, layout);
            }
        }
    }

    /// Changes an allocation's layout without moving it, if both fall in one class.
    ///
    /// # Safety
    /// As for [`free_any_layout`](Self::free_any_layout), with `old`.
    pub(crate) unsafe fn resize_in_place(
        &self,
        object: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> bool {
        let class = |layout| {
            (last_byte(layout) < Self::KMALLOC_MAX_SIZE)
                .then(|| self.kmalloc_size_roundup(last_byte(layout) + 1))
        };
        let same = class(old).is_some() && class(old) == class(new);
        if same {
            // SAFETY: the object is live and the caller's.
            unsafe { self.set_size(object.as_ptr(), new.size()) };
        }
        same
    }
}

/// Blocks and reclaims where [`Platform::context`] says that it may, and is atomic elsewhere.
// SAFETY: every block has its layout's size and alignment, as the module's comment shows, and is
// the caller's alone until it is freed.
unsafe impl<P: Platform, H: Hooks> GlobalAlloc for Heap<P, H> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.alloc_layout(layout, Gfp::BY_CONTEXT, None, Location::caller())
            .map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let gfp = Gfp::BY_CONTEXT | Gfp::ZERO;
        self.alloc_layout(layout, gfp, None, Location::caller())
            .map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: `GlobalAlloc`'s caller passes a live block, and the layout that it came with.
        unsafe { self.free_layout(NonNull::new_unchecked(object), layout, Location::caller()) }
    }

    unsafe fn realloc(&self, object: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let Ok(new) = Layout::from_size_align(size, layout.align()) else { return ptr::null_mut() };
        // SAFETY: as for `dealloc`. The copy is of the smaller size, between two live blocks.
        unsafe {
            if self.resize_in_place(NonNull::new_unchecked(object), layout, new) {
                return object;
            }
            let moved = self.alloc(new);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(object, size.min(layout.size()));
                self.dealloc(object, layout);
            }
            moved
        }
    }
}
