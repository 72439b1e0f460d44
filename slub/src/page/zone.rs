//! The memory of one kind on one node.

#![forbid(unsafe_code)]

use core::iter;
use core::ops::Range;

use crossbeam_utils::CachePadded;

use super::backing::{count_as_backed, split_counts};
use super::release::FreeCounts;
use super::undescribed::Undescribed;
use super::{Buddy, Page, PageEnv, PageLayout, Pages, RegionRef, Role, blocks_of, first_order};
use crate::platform::{Guard, IrqGuard, Lock, Retention};
use crate::sync::{Link, Word};
use crate::{Gfp, NodeId, Order, Platform, ZoneKind};

/// A zone keeps one page in this many, up to a limit, for atomic callers.
pub(super) const RESERVE_SHARE: usize = 128;
const RESERVE_LIMIT: usize = 1024;

/// The zones of a few nodes. The first region on any of them has the room for this, so a heap is no
/// larger for the nodes that it does not have.
pub(super) type ZoneGroup = [[Link<&'static Zone>; ZoneKind::ALL.len()]; GROUP_NODES];
/// Every group. This lies in the heap's first region.
pub(super) type ZoneGroups = [Link<&'static ZoneGroup>; NodeId::LIMIT / GROUP_NODES];
pub(super) const GROUP_NODES: usize = 8;

/// A zone's free pages.
pub(crate) struct FreePages {
    pub buddy: Buddy,
    pub undescribed: Undescribed,
}

impl FreePages {
    pub const fn none() -> CachePadded<Lock<Self>> {
        CachePadded::new(Lock::new(Self { buddy: Buddy::new(), undescribed: Undescribed::new() }))
    }
}

/// A zone lives in front of the first region that it is given. The counts are in pages, and all but
/// `peak` change only under the lock.
pub(crate) struct Zone {
    pub pages: CachePadded<Lock<FreePages>>,
    pub node: NodeId,
    pub kind: ZoneKind,
    /// In all its regions.
    pub spanned: Word,
    /// The buddy allocator's, plus what is on loan from frame sources.
    pub total: Word,
    /// On the buddy lists, or not yet described.
    pub free: Word,
    /// Left free for [`Gfp::ATOMIC`].
    #[doc(alias = "watermark")]
    pub reserve: Word,
    /// The most that were in use at once.
    pub peak: Word,
    /// In its longest stretch of contiguous memory, and in its largest aligned block. A tiny heap
    /// keeps neither.
    longest_run: Word,
    largest_block: Word,
    /// Its regions that have a frame source, newest first.
    sources: Link<RegionRef>,
    pub(super) retention: Retention,
}

impl Zone {
    /// Whether a request may be served from here. One that names no node takes any.
    #[inline]
    pub(super) fn suits(&self, gfp: Gfp, node: Option<NodeId>) -> bool {
        node.is_none_or(|node| node == self.node)
            && (!gfp.intersects(Gfp::ZONES) || self.kind <= gfp.zone())
    }

    #[inline]
    pub(super) fn has(&self, block: Page) -> bool {
        (block.node(), block.zone()) == (self.node, self.kind as u8)
    }

    /// Whether it could serve `want` and leave `floor` pages, if all its pages were free.
    pub(super) fn could_serve(&self, want: PageLayout, floor: usize) -> bool {
        let is_block = want.pages == want.align;
        let most = if is_block { &self.largest_block } else { &self.longest_run };
        want.pages <= most.get() && want.pages + floor <= self.spanned.get()
    }

    /// Notes how many pages are in use, given that `stocked` of those that left are on a CPU's lists.
    #[inline]
    pub(super) fn note_use(&self, stocked: usize) {
        let used = self.total.get().wrapping_sub(self.free.get()).wrapping_sub(stocked);
        if used > self.peak.get() {
            self.note_peak(stocked);
        }
    }

    /// The look without the lock may have caught the counts between two stores.
    #[cold]
    fn note_peak(&self, stocked: usize) {
        let total = self.total.get();
        self.peak.raise_to(total.saturating_sub(self.free.get() + stocked));
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = RegionRef> + use<> {
        iter::successors(self.sources.get(), |region| region.next_in_zone.get())
    }
}

/// A zone with its lock held.
pub(super) struct LockedZone<'a, E: PageEnv> {
    pub allocator: Pages<'a, E>,
    pub zone: &'a Zone,
    pub pages: Guard<'a, FreePages>,
    /// These two serve only a heap that releases pages.
    at_locking: FreeCounts,
    /// The last block taken, which nobody can have touched yet.
    untouched: Option<Page>,
}

impl<E: PageEnv> Drop for LockedZone<'_, E> {
    fn drop(&mut self) {
        if Pages::<E>::RELEASES {
            self.settle(self.at_locking);
        }
    }
}

impl<E: PageEnv> LockedZone<'_, E> {
    pub fn has(&self, block: Page) -> bool {
        self.zone.has(block)
    }

    /// Takes in a new region of this zone.
    pub fn add(&mut self, region: RegionRef) {
        let (zone, pages) = (self.zone, (region.len >> E::PAGE_SHIFT) as isize);
        let stretch = region.origin..region.addresses().end;
        if !E::TINY {
            // Blocks grow from the start of a stretch, and reach their largest within this many.
            let orders = blocks_of(stretch.clone(), E::PAGE_SHIFT).take(Order::COUNT);
            zone.largest_block.raise_to(orders.map(|(_, order)| order.pages()).max().unwrap_or(0));
            zone.longest_run.raise_to(stretch.len() >> E::PAGE_SHIFT);
        }
        zone.spanned.add_unlocked(pages);
        if region.source.is_some() {
            region.next_in_zone.set(zone.sources.get());
            return zone.sources.set(Some(region));
        }
        if E::TINY {
            region.describe(stretch.end, E::PAGE_SHIFT);
            self.pages.buddy.give_range::<E>(region, region.addresses());
        } else {
            self.describe_more(region);
        }
        // In this order, no reader finds more in use than there is.
        zone.free.add_unlocked(pages);
        zone.total.add_unlocked(pages);
        zone.reserve.set((zone.total.get() / RESERVE_SHARE).min(RESERVE_LIMIT));
    }

    /// Writes the next descriptors of one of this zone's regions.
    pub fn describe_more(&mut self, region: RegionRef) {
        assert!((region.node, region.zone) == (self.zone.node, self.zone.kind));
        let FreePages { buddy, undescribed } = &mut *self.pages;
        undescribed.advance::<E>(region, buddy);
    }

    /// Takes a block, if that leaves `floor` pages free.
    #[inline]
    pub fn take(&mut self, order: Order, floor: usize) -> Option<Page> {
        match self.take_listed(order, floor) {
            None if E::TINY => self.borrow(order),
            None => self.take_unlisted(order, floor),
            listed => listed,
        }
    }

    #[inline]
    fn take_listed(&mut self, order: Order, floor: usize) -> Option<Page> {
        let left = self.zone.free.get().checked_sub(order.pages()).filter(|&left| left >= floor)?;
        let block = self.pages.buddy.take(order, self.allocator)?;
        self.zone.free.set(left);
        if Pages::<E>::RELEASES {
            self.untouched = Some(block);
        }
        Some(block)
    }

    #[cold]
    fn take_unlisted(&mut self, order: Order, floor: usize) -> Option<Page> {
        let has_room = self.zone.free.get() >= order.pages() + floor;
        let Some(region) = self.pages.undescribed.first().filter(|_| has_room) else {
            return self.borrow(order);
        };
        self.describe_more(region);
        self.take_listed(order, floor)
    }

    /// Takes up to `most` adjacent blocks: those that as many calls of [`take`](Self::take) would
    /// split from one free block, without listing each half only to take it again.
    #[inline]
    pub fn take_adjacent(
        &mut self,
        order: Order,
        most: usize,
        floor: usize,
    ) -> Option<impl DoubleEndedIterator<Item = Page> + ExactSizeIterator + use<E>> {
        let spare = self.zone.free.get().saturating_sub(floor) >> order.get();
        let largest = Order(order.0 + most.min(spare).max(1).ilog2() as u8);
        let whole = self.pages.buddy.smallest(order).map_or(order, |found| found.min(largest));
        Some(self.take(whole, floor)?.split(order, E::PAGE_SHIFT))
    }

    /// Takes the largest block that starts `pages` of `region`, if that is free.
    pub fn take_at(&mut self, region: RegionRef, pages: &Range<usize>) -> Option<Page> {
        let block = self.pages.buddy.take_at::<E>(region, pages)?;
        self.zone.free.add_unlocked(-(block.order().pages() as isize));
        Some(block)
    }

    /// Takes a block from a frame source.
    fn borrow(&mut self, order: Order) -> Option<Page> {
        let block = self.zone.sources().find_map(|region| {
            let address = region.source?.alloc(order)?.addr().get();
            self.allocator.region_at(address)?.start_block(address, order, E::PAGE_SHIFT)
        })?;
        block.set_role(Role::Pages);
        self.zone.total.add_unlocked(order.pages() as isize);
        Some(block)
    }

    /// Frees a block of this zone.
    #[inline]
    pub fn give(&mut self, block: Page) {
        let (address, order) = (block.address(), block.order());
        let Some(region) = self.allocator.region_at(address.addr().get()) else {
            return;
        };
        block.set_role(Role::Interior);
        if region.return_to_source(block) {
            self.zone.total.add_unlocked(-(order.pages() as isize));
        } else {
            if Pages::<E>::RELEASES {
                block.set_backed(order.pages());
            }
            self.pages.buddy.give::<E>(region, address.addr().get(), order);
            self.zone.free.add_unlocked(order.pages() as isize);
        }
    }

    /// Frees the blocks from `low` to `high`, which have one order and each
    /// [precede](Page::precedes) the next. Those inside are not listed only to be merged again.
    #[inline]
    pub fn give_adjacent(&mut self, low: Page, high: Page) {
        if cfg!(slub_for_size) || low == high {
            return self.give(low);
        }
        let (bytes, shift) = (E::block_bytes(low.order()), E::PAGE_SHIFT);
        let Some(region) = self.allocator.region_at(low.start()) else { return };
        let pages = low.start()..high.start() + bytes;
        let blocks = pages.clone().step_by(bytes).filter_map(|start| region.page_at(start, shift));
        if region.source.is_some() {
            return blocks.for_each(|block| self.give(block));
        }
        blocks.for_each(|block| block.set_role(Role::Interior));
        self.zone.free.add_unlocked((pages.len() >> shift) as isize);
        count_as_backed::<E>(region, pages.clone());
        self.pages.buddy.give_range::<E>(region, pages);
    }

    /// Frees the part of `block` from the address `at` on. A frame source's block stays whole.
    pub fn cut(&mut self, block: Page, at: usize) {
        let (start, shift) = (block.start(), E::PAGE_SHIFT);
        let end = start + E::block_bytes(block.order());
        let region = self.allocator.region_at(start);
        let Some(region) = region.filter(|region| region.source.is_none()) else { return };
        if self.untouched == Some(block) {
            split_counts::<E>(region, at, block.order(), first_order(&(at..end), shift));
        } else {
            count_as_backed::<E>(region, at..end);
        }
        blocks_of(start..at, shift)
            .filter_map(|(address, order)| region.start_block(address, order, shift))
            .filter(|&kept| kept != block)
            .for_each(|kept| kept.set_role(Role::Continued));
        self.pages.buddy.give_range::<E>(region, at..end);
        self.zone.free.add_unlocked(((end - at) >> shift) as isize);
    }
}

impl<'a, E: PageEnv> Pages<'a, E> {
    /// Tells the hooks that a zone is about to be locked, and masks interrupts for that.
    #[inline]
    pub(super) fn mask_to_lock(self) -> IrqGuard<'a, E::Platform> {
        self.env.note_zone_lock();
        self.env.mask()
    }

    #[inline]
    pub(super) fn lock_zone<'g>(
        self,
        zone: &'g Zone,
        irq: &'g IrqGuard<'_, E::Platform>,
    ) -> LockedZone<'g, E>
    where
        'a: 'g,
    {
        let pages = zone.pages.lock(irq);
        let at_locking = FreeCounts::of::<E>(zone, &pages);
        LockedZone { allocator: self, zone, pages, at_locking, untouched: None }
    }

    #[inline]
    pub(super) fn zone_with(self, node: NodeId, kind: usize) -> Option<&'static Zone> {
        let group = self.state().zones.get_without_step()?[node.index() / GROUP_NODES]
            .get_without_step()?;
        group[node.index() % GROUP_NODES].get(kind)?.get()
    }

    #[inline]
    pub fn zone_of(self, block: Page) -> Option<&'static Zone> {
        self.zone_with(block.node(), block.zone().into())
    }

    /// Whether any zone that a request may use has a free block of `order`.
    pub fn has_free_block(self, order: Order, gfp: Gfp) -> bool {
        self.all_zones().filter(|zone| zone.kind <= gfp.zone()).any(|zone| {
            let irq = self.env.mask();
            let pages = zone.pages.lock(&irq);
            pages.buddy.smallest(order).is_some() || pages.undescribed.first().is_some()
        })
    }

    /// By node, and then lowest first.
    pub fn all_zones(self) -> impl Iterator<Item = &'static Zone> {
        const KINDS: usize = ZoneKind::ALL.len();
        let places = 0..self.env.platform().nodes() * KINDS;
        places.filter_map(move |place| self.zone_with(NodeId::new(place / KINDS), place % KINDS))
    }
}
