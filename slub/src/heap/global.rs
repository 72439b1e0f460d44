//! A heap as Rust's global allocator.

#![allow(unsafe_code)]

use core::alloc::{GlobalAlloc, Layout};
use core::panic::Location;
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
        no_unwind(|| {
            Kmalloc::of(self).alloc_layout(layout, Gfp::BY_CONTEXT, None, Location::caller())
        })
        .map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let gfp = Gfp::BY_CONTEXT | Gfp::ZERO;
        no_unwind(|| Kmalloc::of(self).alloc_layout(layout, gfp, None, Location::caller()))
            .map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: `GlobalAlloc`'s caller passes a live block, and the layout that it came with.
        no_unwind(|| unsafe {
            Kmalloc::of(self).free_layout(
                NonNull::new_unchecked(object),
                layout,
                Location::caller(),
            );
        });
    }

    unsafe fn realloc(&self, object: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let Ok(new) = Layout::from_size_align(size, layout.align()) else { return ptr::null_mut() };
        // SAFETY: `GlobalAlloc`'s caller passes a live block, and the layout that it came with.
        no_unwind(|| unsafe {
            Kmalloc::of(self).realloc_layout(
                NonNull::new_unchecked(object),
                layout,
                new,
                Gfp::BY_CONTEXT,
                None,
            )
        })
        .map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}
