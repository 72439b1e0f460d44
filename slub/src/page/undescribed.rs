//! The free pages of a zone whose descriptors have not been written yet.

#![forbid(unsafe_code)]

use super::{Buddy, PageEnv, RegionRef};
use crate::Order;

/// A zone's regions that are not fully described. What is left of each starts with a largest block, so
/// describing any one of them a little further serves any request.
pub(crate) struct Undescribed {
    first: Option<RegionRef>,
    /// The blocks of each order that they will make.
    pub blocks: [usize; Order::COUNT],
}

impl Undescribed {
    pub const fn new() -> Self {
        Self { first: None, blocks: [0; Order::COUNT] }
    }

    pub fn first(&self) -> Option<RegionRef> {
        self.first
    }

    /// Describes `region` up to the end of its next largest block, and frees those pages into `buddy`.
    /// If no largest block is left after that, it describes the rest too.
    pub(super) fn advance<E: PageEnv>(&mut self, region: RegionRef, buddy: &mut Buddy) {
        let page_shift = E::PAGE_SHIFT;
        let (left, largest) = (region.undescribed(), Order::MAX.pages() << page_shift);
        if left.is_empty() {
            return;
        }
        if left.len() < region.len {
            self.remove(region, page_shift);
        }
        let boundary = (left.start | (largest - 1)).saturating_add(1);
        let end = if left.end.saturating_sub(boundary) < largest { left.end } else { boundary };
        region.describe(end, page_shift);
        buddy.give_range::<E>(region, left.start..end);
        if end < left.end {
            self.insert(region, page_shift);
        }
    }

    fn insert(&mut self, region: RegionRef, page_shift: u32) {
        region.prev_in_zone.set(None);
        region.next_in_zone.set(self.first);
        if let Some(next) = self.first.replace(region) {
            next.prev_in_zone.set(Some(region));
        }
        self.count(region, 1, page_shift);
    }

    fn remove(&mut self, region: RegionRef, page_shift: u32) {
        let (prev, next) = (region.prev_in_zone.get(), region.next_in_zone.get());
        match prev {
            Some(prev) => prev.next_in_zone.set(next),
            None => self.first = next,
        }
        if let Some(next) = next {
            next.prev_in_zone.set(prev);
        }
        self.count(region, -1, page_shift);
    }

    /// The pages start at a largest block, so the binary digits of their number give the smaller ones.
    fn count(&mut self, region: RegionRef, sign: isize, page_shift: u32) {
        let pages = region.undescribed().len() >> page_shift;
        for (order, count) in Order::all().zip(&mut self.blocks) {
            let blocks = (pages >> order.get()) & if order == Order::MAX { usize::MAX } else { 1 };
            *count = count.wrapping_add_signed(sign * blocks as isize);
        }
    }
}
