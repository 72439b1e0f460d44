//! When to ask the platform for more memory, and for how much.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::free_runs::Fit;
use super::zone::RESERVE_SHARE;
use super::{PageEnv, PageLayout, Pages, RegionRef, Zone};
use crate::{Gfp, NodeId};

impl<E: PageEnv> Pages<'_, E> {
    /// Asks the platform for memory that serves `want`, together with the `at_end` free pages that an
    /// extension would continue, and leaves the zone its reserve. If it gives any, says whether asking
    /// again could help.
    pub(super) fn ask_for_memory(
        self,
        node: NodeId,
        want: PageLayout,
        at_end: usize,
    ) -> Option<bool> {
        let owed = |zone: &Zone| (zone.reserve.get() + at_end).saturating_sub(zone.free.get());
        let owed = self.best_zone(node, Gfp::THISNODE).map_or(0, owed);
        let pages = want.pages - at_end + want.align + owed;
        self.add_more_memory(node, pages + pages / (RESERVE_SHARE - 1))
    }

    /// The highest region of a heap that has been extended, which is likely to be continued.
    fn growing_end(self) -> Option<RegionRef> {
        if self.has_seams() { self.region_at_or_below(usize::MAX) } else { None }
    }

    /// How many of the pages of `want` are free at the growing end. A block cannot cross a seam.
    pub(super) fn free_at_end(self, want: PageLayout) -> usize {
        let Some(last) = self.growing_end().filter(|_| want.align == 1) else { return 0 };
        let Some(zone) = self.zone_with(last.node, last.zone as usize) else { return 0 };
        let end = last.addresses().end;
        let start = end.saturating_sub(want.pages << E::PAGE_SHIFT).max(last.origin);
        (end - self.last_obstacle(zone, last, start..end).unwrap_or(start)) >> E::PAGE_SHIFT
    }

    /// Asks for an extension, if a run is to grow by `behind` to `pages`, past the growing end, and
    /// has no free place to move to. A move would need all of its pages anew.
    pub(super) fn extend_behind(self, zone: &Zone, behind: Range<usize>, pages: usize, gfp: Gfp) {
        let end = self.growing_end().map(|last| last.addresses().end);
        let Some(end) = end.filter(|&end| end < behind.end) else { return };
        // Each extension costs a page or more of descriptors, so none is to be small.
        let want = PageLayout::run((behind.len() >> E::PAGE_SHIFT).max(pages / 8));
        let at_end = self.free_at_end(want);
        if end - (at_end << E::PAGE_SHIFT) == behind.start
            && !gfp.intersects(Gfp::ZONES)
            && self.find_free_run(zone, PageLayout::run(pages), Fit::Lowest).is_none()
        {
            self.ask_for_memory(zone.node, want, at_end);
        }
    }

    /// Whether the heap has `pages` pages, used or not, or the platform can bring it up to that. Of a
    /// kernel's pages nothing is known.
    pub fn could_hold(self, pages: usize) -> bool {
        if E::ON_KERNEL_PAGES {
            return true;
        }
        let missing = || pages.saturating_sub(self.all_zones().map(|it| it.total.get()).sum());
        let home = self.home_node(&self.env.mask());
        while let missing @ 1.. = missing() {
            if self.ask_for_memory(home, PageLayout::run(missing), 0).is_none() {
                return false;
            }
        }
        true
    }
}
