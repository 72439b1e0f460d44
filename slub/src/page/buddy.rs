//! The buddy allocator: a free list for each order.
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
//! Where pages are released to the system, blocks with no [backed](super::backing) page go last.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::backing::{merge_counts, split_counts};
use super::{Page, PageEnv, PageList, Pages, RegionRef, Role, blocks_of, first_order};
use crate::Order;

#[doc(alias = "free_area")]
pub(crate) struct Buddy {
    lists: [PageList; Order::COUNT],
    /// The sum of its blocks' counts.
    backed: usize,
}

impl Buddy {
    pub const fn new() -> Self {
        Self { lists: [const { PageList::new() }; Order::COUNT], backed: 0 }
    }

    #[inline]
    pub fn backed(&self) -> usize {
        self.backed
    }

    pub fn list(&self, order: Order) -> &PageList {
        &self.lists[order.get()]
    }

    /// The order of the smallest free block that is large enough.
    #[inline]
    pub fn smallest(&self, order: Order) -> Option<Order> {
        self.lists[order.get()..].iter().find_map(PageList::first).map(|block| block.order())
    }

    /// Takes the smallest block that is large enough, and puts back the halves that it can spare.
    #[doc(alias("__rmqueue_smallest", "expand"))]
    #[inline]
    pub fn take<E: PageEnv>(&mut self, order: Order, pages: Pages<'_, E>) -> Option<Page> {
        let block = self.lists[order.get()..].iter().find_map(PageList::first)?;
        let found = block.order();
        self.unlist::<E>(block, found, Role::Pages);
        if found > order {
            let address = block.start();
            let region = pages.region_at(address)?;
            split_counts::<E>(region, address, found, order);
            for half in (order.0..found.0).map(Order) {
                self.enlist::<E>(region, address + E::block_bytes(half), half);
            }
            block.set_order(order);
        }
        Some(block)
    }

    /// Takes the largest block that starts `pages`, if that is free, and puts back what lay around it.
    pub fn take_at<E: PageEnv>(&mut self, region: RegionRef, pages: &Range<usize>) -> Option<Page> {
        let page_shift = E::PAGE_SHIFT;
        let around = region.block_around(pages.start, page_shift).filter(|it| it.is(Role::Free))?;
        let (found, order) = (around.order(), first_order(pages, page_shift).min(around.order()));
        self.unlist::<E>(around, found, Role::Interior);
        split_counts::<E>(region, pages.start, found, order);
        for half in (order.0..found.0).map(Order) {
            let bytes = E::block_bytes(half);
            self.enlist::<E>(region, (pages.start & !(bytes - 1)) ^ bytes, half);
        }
        region.start_block(pages.start, order, page_shift).inspect(|it| it.set_role(Role::Pages))
    }

    /// Frees `pages`, whose descriptors are all interior.
    pub fn give_range<E: PageEnv>(&mut self, region: RegionRef, pages: Range<usize>) {
        for (address, order) in blocks_of(pages, E::PAGE_SHIFT) {
            self.give::<E>(region, address, order);
        }
    }

    /// Frees the block at `address`, and merges it with its buddy for as long as that is free too.
    /// It must have its count of backed pages.
    #[doc(alias = "__free_one_page")]
    #[inline]
    pub fn give<E: PageEnv>(&mut self, region: RegionRef, mut address: usize, mut order: Order) {
        while let Some(buddy) = free_buddy(region, address, order, E::PAGE_SHIFT) {
            self.unlist::<E>(buddy, order, Role::Interior);
            address &= !E::block_bytes(order);
            merge_counts::<E>(region, address, order);
            order = Order(order.0 + 1);
        }
        self.enlist::<E>(region, address, order);
    }

    /// The largest block that has backed pages, and their number. It has none from now on.
    pub fn unback_largest(&mut self) -> Option<(Page, usize)> {
        self.lists.iter_mut().rev().find_map(|list| {
            let block = list.first().filter(|block| block.backed() > 0)?;
            let backed = block.backed();
            block.set_backed(0);
            list.rotate();
            self.backed -= backed;
            Some((block, backed))
        })
    }

    fn enlist<E: PageEnv>(&mut self, region: RegionRef, address: usize, order: Order) {
        let Some(block) = region.start_block(address, order, E::PAGE_SHIFT) else { return };
        block.set_role(Role::Free);
        if Pages::<E>::RELEASES {
            self.backed += block.backed();
            if block.backed() == 0 {
                return self.lists[order.get()].push_back(block);
            }
        }
        self.lists[order.get()].push_front(block);
    }

    fn unlist<E: PageEnv>(&mut self, block: Page, order: Order, role: Role) {
        self.lists[order.get()].remove(block);
        block.set_role(role);
        if Pages::<E>::RELEASES {
            self.backed -= block.backed();
        }
    }
}

/// The block that the one at `address` could merge with now.
#[inline]
pub(crate) fn free_buddy(
    region: RegionRef,
    address: usize,
    order: Order,
    page_shift: u32,
) -> Option<Page> {
    let buddy = region.page_at(address ^ (order.pages() << page_shift), page_shift)?;
    (order < Order::MAX && buddy.is(Role::Free) && buddy.order() == order).then_some(buddy)
}
