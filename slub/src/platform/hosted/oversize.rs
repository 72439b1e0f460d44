//! Blocks above the heap's largest: each is a mapping of its own.
//!
//! A mapping's size is the block's, rounded up to one of eight steps between two powers of two. So
//! a block that grows a little at a time seldom needs the system, and its layout is all that it
//! takes to unmap it. What is left over is never touched.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::os;

fn mapping_for(block: Layout) -> Option<Layout> {
    let step = 1 << block.size().checked_ilog2()?.saturating_sub(3);
    Layout::from_size_align(block.size().next_multiple_of(step), block.align()).ok()
}

/// A zeroed block, unless its size is zero.
pub(super) fn alloc(layout: Layout) -> Option<NonNull<u8>> {
    os::map(mapping_for(layout)?)
}

/// # Safety
/// `block` must be live, and from [`alloc`] or [`resize`] with `layout`.
pub(super) unsafe fn resize(
    block: NonNull<u8>,
    layout: Layout,
    size: usize,
) -> Option<NonNull<u8>> {
    let old = mapping_for(layout)?;
    let new = mapping_for(Layout::from_size_align(size, layout.align()).ok()?)?;
    // SAFETY: `old` is what the block was mapped with, and `new` is never empty.
    if new == old { Some(block) } else { unsafe { os::remap(block, old, new) } }
}

/// # Safety
/// `block` must be from [`alloc`] or [`resize`] with `layout`, and never be used again.
pub(super) unsafe fn free(block: NonNull<u8>, layout: Layout) {
    if let Some(mapping) = mapping_for(layout) {
        // SAFETY: that is what the block was mapped with.
        unsafe { os::unmap(block, mapping) };
    }
}
