//! When to ask the platform for more memory, and for how much.

#![forbid(unsafe_code)]

use super::add::HEADER_BYTES;
use super::zone::RESERVE_SHARE;
use super::{Descriptor, PageEnv, PageLayout, PageSource, Pages};
use crate::{Gfp, NodeId};

impl<E: PageEnv> Pages<'_, E> {
    /// Asks the platform for memory that serves `want`. If it gives any, says whether asking again
    /// could help.
    #[inline]
    pub(super) fn ask_for_memory(self, node: NodeId, want: PageLayout) -> Option<bool> {
        let bytes = self.region_bytes_for(node, want)?;
        let region = self.add_more_memory(node, bytes)?;
        Some(region.node == node && (region.is_extension || region.len >= bytes))
    }

    /// The size of a region that serves `want` wherever it lies, and leaves the zone its reserve.
    fn region_bytes_for(self, node: NodeId, want: PageLayout) -> Option<usize> {
        let zone = self.best_zone(node, Gfp::THISNODE);
        let owed = zone.map_or(0, |zone| zone.reserve.get().saturating_sub(zone.free.get()));
        let pages = want.pages + want.align + owed;
        let pages = pages + pages / (RESERVE_SHARE - 1) + 2;
        pages
            .checked_mul(E::PAGE_SIZE + size_of::<Descriptor>())?
            .checked_add(HEADER_BYTES + self.sections_wanted())
    }

    /// Whether the heap has `pages` pages, used or not, or the platform can bring it up to that.
    pub fn could_hold(self, pages: usize) -> bool {
        let missing = || pages.saturating_sub(self.all_zones().map(|it| it.spanned.get()).sum());
        let home = self.home_node(&self.env.mask());
        while let missing @ 1.. = missing() {
            if self.ask_for_memory(home, PageLayout::run(missing)).is_none() {
                return false;
            }
        }
        true
    }
}
