//! Where a request for pages looks, cheapest first.
//!
//! The search hands out zones, and its caller takes from them. So taking pages, draining this CPU's
//! and adding a region are never on the stack together.

#![forbid(unsafe_code)]

use super::fallback::Zonelist;
use super::{Page, PageEnv, PageLayout, PageSource, Pages, Zone};
use crate::error::PageError;
use crate::{Gfp, NodeId, Order, Platform};

/// Scattered pages are worth smaller slabs once they are one in this many of a zone's.
const SCATTERED_SHARE: usize = 32;

/// What was done before the current pass over the zones.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
enum Pass {
    First,
    Drained,
    /// The platform gave memory that should have been enough, so it is worth asking again.
    Grown,
    GrownForTheLastTime,
    IntoReserve,
}

#[doc(alias = "get_page_from_freelist")]
pub(super) struct Search<'a, E> {
    pages: Pages<'a, E>,
    zones: Zonelist,
    gfp: Gfp,
    pass: Pass,
}

impl<'a, E: PageEnv> Pages<'a, E> {
    #[inline]
    pub(super) fn search(self, gfp: Gfp, node: Option<NodeId>) -> Search<'a, E> {
        let node = match node {
            _ if self.env.platform().nodes() == 1 => NodeId::new(0),
            Some(node) if node.index() < self.env.platform().nodes() => node,
            _ => self.home_node(&self.env.mask()),
        };
        Search { pages: self, zones: self.zonelist(node, gfp), gfp, pass: Pass::First }
    }

    /// [`take_block`](Self::take_block) for a caller that can make do with other pages. It gets only
    /// a block that is free now and suits it, and none of a reserve.
    #[inline]
    pub fn take_block_at_hand(
        self,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Page, PageError> {
        if self.env.platform().kernel_pages().is_some() {
            return self.take_block(order, gfp, node);
        }
        if self.env.fail_block(order) {
            return Err(PageError::Injected);
        }
        let cached = self.take_cached(&self.env.mask(), order, gfp, node);
        let block = cached.or_else(|| self.take_listed(order, gfp, node));
        block.inspect(|it| self.env.block_taken(order, it.node())).ok_or(PageError::Shortage)
    }

    #[inline(never)]
    fn take_listed(self, order: Order, gfp: Gfp, node: Option<NodeId>) -> Option<Page> {
        if let Some(block) = self.take_restocked(order, gfp, node) {
            return Some(block);
        }
        // See `take_from`.
        if self.has_seams() {
            return None;
        }
        let mut zones = self.search(gfp, node).zones;
        loop {
            let zone = zones.next(self)?;
            if let Some(block) =
                self.take_in_block(zone, PageLayout::block(order), zone.reserve.get())
            {
                self.note_use(zone);
                return Some(block);
            }
        }
    }

    /// A block for a slab. If much is free, but only for a slab of the `fallback` order, it fails
    /// without asking for more memory.
    #[inline(never)]
    pub(super) fn take_unless_scattered(
        self,
        order: Order,
        fallback: Option<Order>,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Page, PageError> {
        if let Some(block) = self.take_restocked(order, gfp, node) {
            return Ok(block);
        }
        let has_much_free = |zone: &Zone| zone.free.get() > zone.total.get() / SCATTERED_SHARE;
        let is_scattered = |smaller| {
            smaller < order
                && self.all_zones().any(has_much_free)
                && !self.has_free_block(order, gfp)
                && self.has_free_block(smaller, gfp)
        };
        let is_scattered = || fallback.is_some_and(is_scattered);
        // This CPU's pages may complete a block.
        if is_scattered() && (!self.drain_cpu_pages() || is_scattered()) {
            return Err(PageError::Shortage);
        }
        self.take_uncached(order, gfp, node)
    }

    /// Whether a block of `order` is free, in a zone that can spare it for a caller with `gfp`.
    pub fn has_spare_block(self, order: Order, gfp: Gfp) -> bool {
        self.all_zones().any(|zone| zone.free.get() >= order.pages() + zone.floor(gfp))
            && self.has_free_block(order, gfp)
    }
}

impl Zone {
    /// The pages that a caller with `gfp` must leave free, when all else has failed.
    pub(super) fn floor(&self, gfp: Gfp) -> usize {
        if gfp.contains(Gfp::ATOMIC) { 0 } else { self.reserve.get() }
    }
}

impl<E: PageEnv> Search<'_, E> {
    /// Gives `take` each zone in turn, with the pages that must stay free in it, until it succeeds.
    #[inline(always)]
    pub fn find(
        &mut self,
        want: PageLayout,
        take: impl Fn(&Zone, usize) -> Option<Page>,
    ) -> Option<Page> {
        loop {
            let zone = self.next_zone(want)?;
            if let Some(first) = take(zone, self.floor(zone)) {
                self.pages.note_use(zone);
                return Some(first);
            }
        }
    }

    fn next_zone(&mut self, want: PageLayout) -> Option<&'static Zone> {
        loop {
            if let Some(zone) = self.zones.next(self.pages) {
                return Some(zone);
            }
            self.pass = self.next_pass(want)?;
            self.zones.rewind();
        }
    }

    #[inline]
    fn floor(&self, zone: &Zone) -> usize {
        if self.pass == Pass::IntoReserve { 0 } else { zone.reserve.get() }
    }

    #[inline]
    fn next_pass(&self, want: PageLayout) -> Option<Pass> {
        if self.pass == Pass::First {
            let reaped = self.pages.env.free_deferred();
            if self.pages.drain_cpu_pages() || reaped {
                return Some(Pass::Drained);
            }
        }
        // What the platform finds is unlikely to suit a request for a scarce zone.
        if self.pass <= Pass::Grown && !self.gfp.intersects(Gfp::ZONES) {
            // Only the first request counts on getting an extension. Unless the free end could hold
            // its descriptors, they might stand at the seam.
            let at_end = if self.pass < Pass::Grown { self.pages.free_at_end(want) } else { 0 };
            let at_end = if at_end > want.pages / 16 + 4 { at_end } else { 0 };
            match self.pages.ask_for_memory(self.zones.from, want, at_end) {
                Some(true) => return Some(Pass::Grown),
                Some(false) => return Some(Pass::GrownForTheLastTime),
                None => {}
            }
        }
        (self.pass < Pass::IntoReserve && self.gfp.contains(Gfp::ATOMIC))
            .then_some(Pass::IntoReserve)
    }

    /// Why no zone served `want`.
    #[cold]
    pub fn failure(&mut self, want: PageLayout) -> PageError {
        if E::TINY {
            return PageError::Shortage;
        }
        self.zones.rewind();
        while let Some(zone) = self.zones.next(self.pages) {
            if zone.could_serve(want, self.floor(zone)) {
                return PageError::Shortage;
            }
        }
        PageError::TooLarge
    }
}
