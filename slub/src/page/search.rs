//! Where a request for pages looks, cheapest first.
//!
//! The search hands out zones, and its caller takes from them. So taking pages, draining this CPU's
//! and adding a region are never on the stack together.

#![forbid(unsafe_code)]

use super::fallback::Zonelist;
use super::{Page, PageEnv, PageLayout, PageSource, Pages, Zone};
use crate::error::PageError;
use crate::{Gfp, NodeId, Platform};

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
            // The heap's requests for itself have neither flag, and may hold the lock of its start.
            let reaped =
                self.gfp.intersects(Gfp::KERNEL | Gfp::ATOMIC) && self.pages.env.free_deferred();
            if self.pages.drain_cpu_pages() || reaped {
                return Some(Pass::Drained);
            }
        }
        // What the platform finds is unlikely to suit a request for a scarce zone.
        if self.pass <= Pass::Grown && !self.gfp.intersects(Gfp::ZONES) {
            match self.pages.ask_for_memory(self.zones.from, want) {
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
