//! Blocks above the heap's largest: each is a mapping of its own.
//!
//! A mapping's size is the block's, rounded up to one of eight steps between two powers of two. So
//! a block that grows a little at a time seldom needs the system, and its layout is all that it
//! takes to unmap it. What is left over is never touched.

#![forbid(unsafe_code)]

use core::alloc::Layout;

/// The mapping that holds `block`, unless its size is zero.
pub(super) fn mapping_for(block: Layout) -> Option<Layout> {
    let step = 1 << block.size().checked_ilog2()?.saturating_sub(3);
    Layout::from_size_align(block.size().next_multiple_of(step), block.align()).ok()
}
