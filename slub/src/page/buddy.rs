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

#![forbid(unsafe_code)]

use core::ops::Range;

use super::{Page, PageEnv, PageList, Pages, RegionRef, Role, blocks_of, first_order};
use crate::Order;

#[doc(alias = "free_area")]
pub(crate) struct Buddy {
    lists: [PageList; Order::COUNT],
}

impl Buddy {
    pub const fn new() -> Self {
        Self { lists: [const { PageList::new() }; Order::COUNT] }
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
        let page_shift = E::PAGE_SHIFT;
        let block = self.lists[order.get()..].iter().find_map(PageList::first)?;
        let found = block.order();
        self.unlist(block, found, Role::Pages);
        if found > order {
            let address = block.start();
            let region = pages.region_at(address)?;
            for half in (order.0..found.0).map(Order) {
                self.enlist(region, address + (half.pages() << page_shift), half, page_shift);
            }
            block.set_order(order);
        }
        Some(block)
    }

    /// Takes the largest block that starts `pages`, if that is free, and puts back what lay around it.
    pub fn take_at(
        &mut self,
        region: RegionRef,
        pages: &Range<usize>,
        page_shift: u32,
    ) -> Option<Page> {
        let around = region.block_around(pages.start, page_shift).filter(|it| it.is(Role::Free))?;
        let (found, order) = (around.order(), first_order(pages, page_shift).min(around.order()));
        self.unlist(around, found, Role::Interior);
        for half in (order.0..found.0).map(Order) {
            let bytes = half.pages() << page_shift;
            self.enlist(region, (pages.start & !(bytes - 1)) ^ bytes, half, page_shift);
        }
        region.start_block(pages.start, order, page_shift).inspect(|it| it.set_role(Role::Pages))
    }

    /// Frees `pages`, whose descriptors are all interior.
    pub fn give_range(&mut self, region: RegionRef, pages: Range<usize>, page_shift: u32) {
        for (address, order) in blocks_of(pages, page_shift) {
            self.give(region, address, order, page_shift);
        }
    }

    /// Frees the block at `address`, and merges it with its buddy for as long as that is free too.
    #[doc(alias = "__free_one_page")]
    #[inline]
    pub fn give(
        &mut self,
        region: RegionRef,
        mut address: usize,
        mut order: Order,
        page_shift: u32,
    ) {
        while let Some(buddy) = free_buddy(region, address, order, page_shift) {
            self.unlist(buddy, order, Role::Interior);
            address &= !(order.pages() << page_shift);
            order = Order(order.0 + 1);
        }
        self.enlist(region, address, order, page_shift);
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn enlist(&mut self, region: RegionRef, address: usize, order: Order, page_shift: u32) {
        if let Some(block) = region.start_block(address, order, page_shift) {
            block.set_role(Role::Free);
            self.lists[order.get()].push_front(block);
        }
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn unlist(&mut self, block: Page, order: Order, role: Role) {
        self.lists[order.get()].remove(block);
        block.set_role(role);
    }
}

/// The block that the one at `address` could merge with now.
#[cfg_attr(not(slub_compact), inline(always))]
pub(crate) fn free_buddy(
    region: RegionRef,
    address: usize,
    order: Order,
    page_shift: u32,
) -> Option<Page> {
    let buddy = region.page_at(address ^ (order.pages() << page_shift), page_shift)?;
    (order < Order::MAX && buddy.is(Role::Free) && buddy.order() == order).then_some(buddy)
}
