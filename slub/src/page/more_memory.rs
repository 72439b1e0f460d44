//! When to ask the platform for more memory, and for how much.

#![forbid(unsafe_code)]

use super::add::HEADER_BYTES;
use super::zone::RESERVE_SHARE;
use super::{Descriptor, PageEnv, PageLayout, PageSource, Pages};
use crate::{Gfp, NodeId};

impl<E: PageEnv> Pages<'_, E> {
    /// Asks the platform for memory, and runs `attempt`, for as long as asking again could help.
    pub(super) fn with_more_memory<T>(
        self,
        node: NodeId,
        want: PageLayout,
        gfp: Gfp,
        attempt: impl Fn() -> Option<T>,
    ) -> Option<T> {
        // What the platform finds is unlikely to suit a request for a scarce zone.
        if gfp.intersects(Gfp::ZONES) {
            return None;
        }
        loop {
            let bytes = self.region_bytes_for(node, want)?;
            let region = self.add_more_memory(node, bytes)?;
            let is_of_use = region.node == node && (region.is_extension || region.len >= bytes);
            match attempt() {
                None if is_of_use => {}
                outcome => return outcome,
            }
        }
    }

    /// The size of a region that serves `want` wherever it lies, and leaves the zone its reserve.
    fn region_bytes_for(self, node: NodeId, want: PageLayout) -> Option<usize> {
        let zone = self.zones_for(node, Gfp::THISNODE).next();
        let owed = zone.map_or(0, |zone| zone.reserve.get().saturating_sub(zone.free.get()));
        let pages = want.pages + want.align + owed;
        let pages = pages + pages / (RESERVE_SHARE - 1) + 2;
        pages.checked_mul(E::PAGE_SIZE + size_of::<Descriptor>())?.checked_add(HEADER_BYTES)
    }

    /// Whether the heap has `pages` pages, used or not, or the platform can bring it up to that.
    pub fn could_hold(self, pages: usize) -> bool {
        let missing = || pages.saturating_sub(self.all_zones().map(|it| it.spanned.get()).sum());
        let home = self.home_node(&self.env.mask());
        while let missing @ 1.. = missing() {
            if self
                .with_more_memory(home, PageLayout::run(missing), Gfp::NOWAIT, || Some(()))
                .is_none()
            {
                return false;
            }
        }
        true
    }
}
