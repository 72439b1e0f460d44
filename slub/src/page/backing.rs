//! How many pages of each free block are *backed*: used since they were last released to the system.
//!
//! A free block has the count in its first descriptor. A merge adds the upper half's count to the
//! lower's, and leaves it in place too. So a block that is partly backed can be split again without
//! a look at its pages:
//!
//! ```text
//! pages    | x x x x | x x . . |
//! counts     6         2   0        lower half: 6 - 2
//! ```

#![forbid(unsafe_code)]

use core::ops::Range;

use super::{Page, PageEnv, Pages, RegionRef, blocks_of};
use crate::Order;

impl Page {
    /// The count of a block that is free, or is being freed or taken.
    #[inline]
    pub(super) fn backed(self) -> usize {
        self.pair.tag.get()
    }

    #[inline]
    pub(super) fn set_backed(self, pages: usize) {
        self.pair.tag.set(pages);
    }
}

/// Counts all of `pages` as backed, in the blocks that they will be freed as.
pub(super) fn count_as_backed<E: PageEnv>(region: RegionRef, pages: Range<usize>) {
    if !Pages::<E>::RELEASES {
        return;
    }
    for (address, order) in blocks_of(pages, E::PAGE_SHIFT) {
        if let Some(block) = region.page_at(address, E::PAGE_SHIFT) {
            block.set_backed(order.pages());
        }
    }
}

/// The two blocks of `order` from `start` on, if they have counts.
fn halves<E: PageEnv>(region: RegionRef, start: usize, order: Order) -> Option<(Page, Page)> {
    if !Pages::<E>::RELEASES {
        return None;
    }
    let upper = region.page_at(start + E::block_bytes(order), E::PAGE_SHIFT)?;
    Some((region.page_at(start, E::PAGE_SHIFT)?, upper))
}

/// Gives the block at `start`, which two of `order` make, its count.
pub(super) fn merge_counts<E: PageEnv>(region: RegionRef, start: usize, order: Order) {
    if let Some((lower, upper)) = halves::<E>(region, start, order) {
        lower.set_backed(lower.backed() + upper.backed());
    }
}

/// Splits the count of the block of order `from` around `address`, down to the block of order `to`
/// there. That and each half that is left over then has its own.
pub(super) fn split_counts<E: PageEnv>(region: RegionRef, address: usize, from: Order, to: Order) {
    for half in (to.0..from.0).rev().map(Order) {
        let start = address & !(2 * E::block_bytes(half) - 1);
        let Some((lower, upper)) = halves::<E>(region, start, half) else { return };
        let total = lower.backed();
        // A block that is all backed, or not at all, need not have come of a merge.
        if total == 0 || total == 2 * half.pages() {
            upper.set_backed(total / 2);
        }
        lower.set_backed(total - upper.backed());
    }
}
