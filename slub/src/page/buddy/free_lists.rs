//! A zone's free blocks: a list for each order.
//!
//! ```text
//! order 2  |               0               |
//! order 1  |       0       |       2       |    A block's buddy is at its address
//! order 0  |   0   |   1   |   2   |   3   |    with one bit flipped: its size.
//! ```
//!
//! Blocks are aligned by absolute address. The buddy's descriptor says whether it is free and of
//! what order, and the lists are doubly linked, so each merge takes constant time.
//!
//! Where pages are released to the system, a free block's private word counts those that are *backed*:
//! used since they were last released. Blocks with none go last. A merge adds the upper half's count
//! to the lower's, and leaves it in place too. So a block can be split again without a look at its pages:
//!
//! ```text
//! pages    | x x x x | x x . . |
//! counts     6         2   0        lower half: 6 - 2
//! ```

#![forbid(unsafe_code)]

use super::{Page, PageEnv, Pages, RegionRef, Role};
use crate::Order;
use crate::page::PageList;

#[doc(alias = "free_area")]
pub(crate) struct FreeLists {
    pub(super) by_order: [PageList; Order::COUNT],
    /// The sum of the blocks' counts.
    pub(super) backed: usize,
    /// A stack of the regions that have pages on no list yet. The top one has a largest block left.
    pub(super) undescribed: Option<RegionRef>,
}

impl FreeLists {
    pub const fn new() -> Self {
        Self { by_order: [const { PageList::new() }; Order::COUNT], backed: 0, undescribed: None }
    }

    /// The smallest block that is large enough.
    #[inline]
    pub fn smallest(&self, order: Order) -> Option<Page> {
        self.by_order[order.get()..].iter().find_map(PageList::first)
    }

    /// Takes the free block `around`, and puts back all of it but the block of `order` at `address`.
    #[doc(alias = "expand")]
    pub fn split<E: PageEnv>(
        &mut self,
        region: RegionRef,
        around: Page,
        address: usize,
        order: Order,
    ) {
        self.unlist::<E>(around);
        for half in (order.0..around.order().0).rev().map(Order) {
            if let Some((lower, upper)) = counted_halves::<E>(region, address, half) {
                let total = lower.private();
                // A block that is all backed, or not at all, need not have come of a merge.
                if total == 0 || total == 2 * half.pages() {
                    upper.set_private(total / 2);
                }
                lower.set_private(total - upper.private());
            }
            let bytes = E::block_bytes(half);
            self.enlist::<E>(region, (address & !(bytes - 1)) ^ bytes, half);
        }
    }

    /// Frees the block at `address`, and merges it with its buddy for as long as that is free too.
    /// Its descriptors must all be interior, and the first must have its count.
    #[doc(alias = "__free_one_page")]
    pub fn merge<E: PageEnv>(&mut self, region: RegionRef, mut address: usize, mut order: Order) {
        while let Some(buddy) = free_buddy(region, address, order, E::PAGE_SHIFT) {
            self.unlist::<E>(buddy);
            if let Some((lower, upper)) = counted_halves::<E>(region, address, order) {
                lower.set_private(lower.private() + upper.private());
            }
            address &= !E::block_bytes(order);
            order = Order(order.0 + 1);
        }
        self.enlist::<E>(region, address, order);
    }

    /// The largest block that has backed pages, and their number. It has none from now on.
    pub fn unback_largest(&mut self) -> Option<(Page, usize)> {
        self.by_order.iter_mut().rev().find_map(|list| {
            let block = list.first().filter(|block| block.private() > 0)?;
            let backed = block.private();
            block.set_private(0);
            list.rotate();
            self.backed -= backed;
            Some((block, backed))
        })
    }

    fn enlist<E: PageEnv>(&mut self, region: RegionRef, address: usize, order: Order) {
        let Some(block) = region.start_block(address, order, Role::Free, E::PAGE_SHIFT) else {
            return;
        };
        if Pages::<E>::RELEASES {
            self.backed += block.private();
            if block.private() == 0 {
                return self.by_order[order.get()].push_back(block);
            }
        }
        self.by_order[order.get()].push_front(block);
    }

    fn unlist<E: PageEnv>(&mut self, block: Page) {
        self.by_order[block.order().get()].remove(block);
        block.set_role(Role::Interior);
        if Pages::<E>::RELEASES {
            self.backed -= block.private();
        }
    }
}

/// The two buddies of `order` of which one holds `address`, if blocks have counts.
fn counted_halves<E: PageEnv>(
    region: RegionRef,
    address: usize,
    order: Order,
) -> Option<(Page, Page)> {
    if !Pages::<E>::RELEASES {
        return None;
    }
    let bytes = E::block_bytes(order);
    let lower = address & !(2 * bytes - 1);
    region.page_at(lower, E::PAGE_SHIFT).zip(region.page_at(lower + bytes, E::PAGE_SHIFT))
}

/// The block that the one at `address` could merge with now.
#[inline]
pub(crate) fn free_buddy(
    region: RegionRef,
    address: usize,
    order: Order,
    shift: u32,
) -> Option<Page> {
    let buddy = region.page_at(address ^ (order.pages() << shift), shift)?;
    (order < Order::MAX && buddy.is(Role::Free) && buddy.order() == order).then_some(buddy)
}
