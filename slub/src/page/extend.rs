//! Memory that continues a region.
//!
//! ```text
//! | descriptors | used | more descriptors | free      :   extension   |
//!                                         `------ one free run -------'
//! ```
//!
//! An extension is a region of its own, in the same stretch. Its descriptors must not stand at the
//! seam, nor at its end, which is the next seam. So they go in the zone's lowest free pages.

use super::add::Placement;
use super::{Role, Run, Want};
use crate::{Heap, Hooks, Platform, Region, RegionError};

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// Gives the heap `region`, which starts where an earlier region of the same node and zone ends.
    /// Allocations of pages can then span the seam. Slabs do not, and if the seam is not aligned, they
    /// are the first to use the small blocks beside it.
    ///
    /// Its descriptors, 1/64 of its size, are allocated from the heap. If the heap has no room for
    /// them they go at the extension's end, and no block spans the seam of a further extension.
    ///
    /// ```
    /// use slub::{Heap, OneCpu, Region};
    ///
    /// let heap: Heap<OneCpu> = Heap::new(OneCpu);
    /// let memory = vec![0_u8; 2 << 20].leak().as_mut_ptr();
    /// // SAFETY: the memory is leaked, and both halves are parts of it.
    /// unsafe {
    ///     heap.add_region(Region::new(memory, 1 << 20))?;
    ///     heap.extend_region(Region::new(memory.add(1 << 20), 1 << 20))?;
    /// }
    /// assert!(heap.memory().largest_free > 400);
    /// # Ok::<(), slub::RegionError>(())
    /// ```
    ///
    /// # Safety
    /// As for [`add_region`](Self::add_region). The earlier region's pointer must be good for this
    /// memory too, as it is when both are parts of one mapping.
    pub unsafe fn extend_region(&self, region: Region) -> Result<(), RegionError> {
        let (start, whole) = (region.start.addr(), Self::whole_pages(region)?);
        let earlier = start.checked_sub(1).and_then(|last| self.pages.regions.at_or_below(last));
        let earlier = earlier.filter(|earlier| {
            (earlier.limit, earlier.node, earlier.zone) == (start, region.node, region.zone)
                && earlier.source.is_none()
        });
        let earlier = earlier.ok_or(RegionError::NotAdjacent)?;
        // A page that the earlier region had only a part of is whole now.
        let first = earlier.extent.end.next_multiple_of(Self::PAGE_SIZE);
        let continues = Some(earlier).filter(|earlier| earlier.addresses().end == first);
        let extent = first..whole.end;
        if extent.is_empty() {
            return Err(RegionError::TooSmall);
        }

        let lent = self.take_metadata(region, Self::descriptor_bytes(extent.len()));
        let (pages, metadata) = match lent {
            Some(run) => (extent.clone(), run.first.address().as_ptr()),
            None => {
                let end = first + Self::pages_with_metadata(extent.len());
                (first..end, region.start.with_addr(end))
            }
        };
        let placement = Placement { pages, extent, metadata, continues, source: None };
        // SAFETY: the metadata is new from the heap or lies behind the pages, and has the room.
        let outcome = unsafe { self.adopt(region, placement) };
        match outcome {
            Ok(()) => self.pages.has_seams.set(1),
            Err(_) => lent.into_iter().for_each(|run| self.give_run_to_zone(run)),
        }
        outcome
    }

    /// The lowest free pages of the region's zone that hold `bytes`. They may be of the reserve,
    /// which the extension will make good.
    fn take_metadata(&self, region: Region, bytes: usize) -> Option<Run> {
        let zone = self.zone_with(region.node, region.zone as usize)?;
        let pages = bytes.div_ceil(Self::PAGE_SIZE);
        let first = self.take_lowest(zone, Want::run(pages), 0)?;
        first.set_role(Role::Metadata);
        self.note_use(zone);
        self.announce_taken(first.start()..first.start() + bytes);
        Some(Run { first, pages })
    }
}
