//! A heap as Rust's global allocator.

#![allow(unsafe_code)]

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use crate::kmalloc::Kmalloc;
use crate::unwind::no_unwind;
use crate::{Config, Gfp, Heap, Platform};

/// Blocks and reclaims where [`Platform::context`] says that it may, and is atomic where it must be. If
/// the platform cannot tell, it is atomic until that fails. It then takes back other CPUs' stock and calls
/// the shrinkers, but waits for no grace period.
///
/// It serves any size for which there is a run of free pages. A `realloc` to a smaller size never
/// fails. If a hook or a shrinker panics, the program aborts.
// SAFETY: every block has its layout's size and alignment, as `kmalloc/layout.rs` shows, and is the caller's
// alone until it is freed. No method unwinds.
unsafe impl<P: Platform, C: Config> GlobalAlloc for Heap<P, C> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        or_null(|| Kmalloc::of(self).alloc_layout(layout, Gfp::BY_CONTEXT, None))
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        or_null(|| Kmalloc::of(self).alloc_layout(layout, Gfp::BY_CONTEXT | Gfp::ZERO, None))
    }

    #[inline]
    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: `GlobalAlloc`'s caller passes a live block, and the layout that it came with.
        no_unwind(|| unsafe {
            Kmalloc::of(self).free_layout(NonNull::new_unchecked(object), layout, Gfp::BY_CONTEXT);
        });
    }

    unsafe fn realloc(&self, object: *mut u8, old: Layout, size: usize) -> *mut u8 {
        or_null(|| {
            let (object, new) = (NonNull::new(object)?, Layout::from_size_align(size, old.align()));
            // SAFETY: as in `dealloc`.
            unsafe {
                Kmalloc::of(self).realloc_layout(object, old, new.ok()?, Gfp::BY_CONTEXT, None)
            }
        })
    }
}

#[inline]
fn or_null(allocate: impl FnOnce() -> Option<NonNull<u8>>) -> *mut u8 {
    no_unwind(allocate).map_or(ptr::null_mut(), NonNull::as_ptr)
}
