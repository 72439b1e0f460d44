//! What `vmalloc` needs from the kernel's page tables.

use core::ops::Range;
use core::ptr::NonNull;

use crate::{AllocError, Gfp};

/// The page tables behind a [`Vmalloc`](super::Vmalloc)'s window.
///
/// Pages have the heap's size. Calls for different addresses come from many CPUs at once, with no
/// lock of the heap's held, so a method may allocate from the heap.
///
/// # Safety
/// - Once [`map`](Self::map) has succeeded, every CPU that reads or writes the page at that address
///   reaches the frame.
/// - Once [`unmap`](Self::unmap) and then [`flush`](Self::flush) have returned, no CPU does.
pub unsafe trait Mapper: Sync {
    /// Maps the page at `address` to `frame`, which is a page of the heap, at its address in the heap.
    /// A new page table is to be allocated with `gfp`. On failure the page stays unmapped.
    ///
    /// # Safety
    /// The page must be in the window and not mapped, and the frame must be the caller's.
    #[doc(alias = "vmap_pages_range")]
    unsafe fn map(&self, address: usize, frame: NonNull<u8>, gfp: Gfp) -> Result<(), AllocError>;

    /// Unmaps the page at `address`. TLBs may hold on to it until the next flush.
    ///
    /// # Safety
    /// The page must be from [`map`](Self::map), and out of use.
    #[doc(alias = "vunmap_range_noflush")]
    unsafe fn unmap(&self, address: usize);

    /// Drops `addresses` from every CPU's TLB, and waits until that is done. It is never called in
    /// [`Context::Atomic`](crate::Context).
    #[doc(alias = "flush_tlb_kernel_range")]
    fn flush(&self, addresses: Range<usize>);
}
