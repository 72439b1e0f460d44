//! Memory that continues a region.
//!
//! ```text
//! | descriptors | used | more descriptors | free      :   extension   |
//!                                         `------ one free run -------'
//! ```
//!
//! An extension is a region of its own, in the same stretch. Its descriptors must not stand at the
//! seam, nor at its end, which is the next seam. So they go in the zone's lowest free pages. If
//! it has too few, they do stand at the seam, and the extension starts a new stretch.

#![forbid(unsafe_code)]

use super::add::Placement;
use super::free_runs::Fit;
use super::{PageEnv, PageLayout, Pages, Role, Run};
use crate::{Region, RegionError};

impl<E: PageEnv> Pages<'_, E> {
    /// Where the parts of an extension go, and the run that was taken for its descriptors, if any.
    pub(super) fn place_extension(
        self,
        region: Region,
    ) -> Result<(Placement, Option<Run>), RegionError> {
        let (start, whole) = (region.start.addr(), Self::whole_pages(region)?);
        let earlier =
            start.checked_sub(1).and_then(|last| self.state().regions.at_or_below::<E>(last));
        let earlier = earlier.filter(|earlier| {
            (earlier.limit, earlier.node, earlier.zone) == (start, region.node, region.zone)
                && earlier.source.is_none()
        });
        let earlier = earlier.ok_or(RegionError::NotAdjacent)?;
        // A page that the earlier region had only a part of is whole now.
        let first = earlier.extent.end.next_multiple_of(E::PAGE_SIZE);
        let continues = Some(earlier).filter(|earlier| earlier.addresses().end == first);
        let extent = first..whole.end;
        if extent.is_empty() {
            return Err(RegionError::TooSmall);
        }

        let taken = self.take_metadata(region, Self::descriptor_bytes(extent.len()));
        let (pages, metadata, continues) = match taken {
            Some(run) => (extent.clone(), run.first.address().as_ptr(), continues),
            None => {
                let pages = extent.end - Self::pages_with_metadata(extent.len())..extent.end;
                (pages, region.start.with_addr(first), None)
            }
        };
        Ok((
            Placement { pages, extent, metadata, with_sections: false, continues, source: None },
            taken,
        ))
    }

    /// The lowest free pages of the region's zone that hold `bytes`. They may be of the reserve,
    /// which the extension will make good.
    fn take_metadata(self, region: Region, bytes: usize) -> Option<Run> {
        let zone = self.zone_with(region.node, region.zone as usize)?;
        let pages = bytes.div_ceil(E::PAGE_SIZE);
        let first = self.take_across_blocks(zone, PageLayout::run(pages), 0, Fit::Lowest)?;
        first.set_role(Role::Metadata);
        self.note_use(zone);
        self.announce_taken(first.start()..first.start() + bytes);
        Some(Run { first, pages })
    }
}
