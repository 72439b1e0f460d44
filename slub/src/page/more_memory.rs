//! When to ask the platform for more memory, and for how much.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::add::HEADER_BYTES;
use super::free_runs::Fit;
use super::zone::RESERVE_SHARE;
use super::{Descriptor, PageEnv, PageLayout, PageSource, Pages, RegionRef, Zone};
use crate::{Gfp, NodeId};

impl<E: PageEnv> Pages<'_, E> {
    /// Asks the platform for memory that serves `want`, together with the `at_end` free pages that an
    /// extension would continue. If it gives any, says whether asking again could help.
    #[inline]
    pub(super) fn ask_for_memory(
        self,
        node: NodeId,
        want: PageLayout,
        at_end: usize,
    ) -> Option<bool> {
        let bytes = self.region_bytes_for(node, want, at_end)?;
        let region = self.add_more_memory(node, bytes)?;
        Some(region.node == node && (region.is_extension || region.len >= bytes))
    }

    /// The size of a region that does so wherever it lies, and leaves the zone its reserve.
    fn region_bytes_for(self, node: NodeId, want: PageLayout, at_end: usize) -> Option<usize> {
        let zone = self.best_zone(node, Gfp::THISNODE);
        let owed =
            zone.map_or(0, |zone| (zone.reserve.get() + at_end).saturating_sub(zone.free.get()));
        let pages = want.pages - at_end + want.align + owed;
        let pages = pages + pages / (RESERVE_SHARE - 1) + 2;
        pages
            .checked_mul(E::PAGE_SIZE + size_of::<Descriptor>())?
            .checked_add(HEADER_BYTES + self.sections_wanted())
    }

    /// The highest region of a heap that has been extended, which is likely to be continued.
    fn growing_end(self) -> Option<RegionRef> {
        if E::TINY || !self.has_seams() {
            return None;
        }
        self.state().regions.at_or_below::<E>(usize::MAX).filter(|last| last.source.is_none())
    }

    /// How many of the pages of `want` are free at the growing end. A block cannot cross a seam.
    #[inline]
    pub(super) fn free_at_end(self, want: PageLayout) -> usize {
        let Some(last) = self.growing_end().filter(|_| want.align == 1) else { return 0 };
        let Some(zone) = self.zone_with(last.node, last.zone as usize) else { return 0 };
        let end = last.extent.end;
        let start = end.saturating_sub(want.pages << E::PAGE_SHIFT).max(last.origin);
        (end - self.last_obstacle(zone, last, start..end).unwrap_or(start)) >> E::PAGE_SHIFT
    }

    /// Asks for an extension, if a run is to grow by `behind` to `pages`, past the growing end, and
    /// has no free place to move to. A move would need all of its pages anew.
    pub(super) fn extend_behind(self, zone: &Zone, behind: Range<usize>, pages: usize, gfp: Gfp) {
        let Some(last) = self.growing_end().filter(|last| last.extent.end < behind.end) else {
            return;
        };
        // Each extension costs a page or more of descriptors, so none is to be small.
        let want = PageLayout::run((behind.len() >> E::PAGE_SHIFT).max(pages / 8));
        let at_end = self.free_at_end(want);
        if last.extent.end - (at_end << E::PAGE_SHIFT) == behind.start
            && !gfp.intersects(Gfp::ZONES)
            && self.find_free_run(zone, PageLayout::run(pages), Fit::Lowest).is_none()
        {
            self.ask_for_memory(zone.node, want, at_end);
        }
    }

    /// Whether the heap has `pages` pages, used or not, or the platform can bring it up to that.
    pub fn could_hold(self, pages: usize) -> bool {
        let missing = || pages.saturating_sub(self.all_zones().map(|it| it.spanned.get()).sum());
        let home = self.home_node(&self.env.mask());
        while let missing @ 1.. = missing() {
            if self.ask_for_memory(home, PageLayout::run(missing), 0).is_none() {
                return false;
            }
        }
        true
    }
}
