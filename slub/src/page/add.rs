//! Giving memory to a heap.

use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;

use super::region_map::RegionMap;
use super::zone::RESERVE_SHARE;
use super::{Descriptor, PageEnv, PageSource, Pages, RegionRef, Want, Zone};
use crate::{FrameSource, Gfp, NodeId, Platform, Region, RegionError};

/// What stands in front of a region's descriptors. Only a zone's first region fills in `zone`.
#[repr(C)]
struct Header {
    zone: Zone,
    map: RegionMap,
}

/// The most bytes that a header takes, with the gap that aligns it.
const HEADER_BYTES: usize = size_of::<Header>() + align_of::<Header>();

/// Where the parts of a new region go.
pub(super) struct Placement {
    pub pages: Range<usize>,
    /// The pages, and the metadata if it lies beside them.
    pub extent: Range<usize>,
    /// Where the header and the descriptors go.
    pub metadata: *mut u8,
    /// The region whose pages these continue.
    pub continues: Option<RegionRef>,
    pub source: Option<&'static dyn FrameSource>,
}

impl<'a, E: PageEnv> Pages<'a, E> {
    /// # Safety
    /// As for [`Heap::add_region`](crate::Heap::add_region).
    pub unsafe fn add_region(self, region: Region) -> Result<(), RegionError> {
        if region.is_extension {
            // SAFETY: `as_extension` puts the region on that call's terms.
            return unsafe { self.extend_region(region) };
        }
        let (start, end) = (region.start.addr(), Self::whole_pages(region)?.end);
        let pages = end - Self::pages_with_metadata(end.saturating_sub(start))..end;
        let (extent, metadata) = (start..end, region.start);
        let placement = Placement { pages, extent, metadata, continues: None, source: None };
        // SAFETY: the header and descriptors end before the pages, and the caller vouches for both.
        unsafe { self.adopt(region, placement) }
    }

    /// The bytes of the pages that fit in `room` together with their header and descriptors.
    pub(super) fn pages_with_metadata(room: usize) -> usize {
        let pages = room.saturating_sub(HEADER_BYTES) / (E::PAGE_SIZE + size_of::<Descriptor>());
        pages << E::PAGE_SHIFT
    }

    /// The bytes of the header and the descriptors for `len` bytes of pages.
    pub const fn descriptor_bytes(len: usize) -> usize {
        HEADER_BYTES + (len >> E::PAGE_SHIFT) * size_of::<Descriptor>()
    }

    /// # Safety
    /// As for [`Heap::add_frames`](crate::Heap::add_frames).
    pub unsafe fn add_frames(
        self,
        span: Region,
        descriptors: &'static mut [MaybeUninit<u8>],
        source: &'static dyn FrameSource,
    ) -> Result<(), RegionError> {
        let pages = Self::whole_pages(span)?;
        if descriptors.len() < Self::descriptor_bytes(pages.len()) {
            return Err(RegionError::TooSmall);
        }
        let (extent, metadata) = (pages.clone(), descriptors.as_mut_ptr().cast());
        let placement =
            Placement { pages, extent, metadata, continues: None, source: Some(source) };
        // SAFETY: `descriptors` is ours for good, and large enough.
        unsafe { self.adopt(span, placement) }
    }

    /// The pages that lie whole in `region`. The page at address zero is never one.
    pub(super) fn whole_pages(region: Region) -> Result<Range<usize>, RegionError> {
        let end = region.start.addr().checked_add(region.len).ok_or(RegionError::Wraps)?;
        let start = region.start.addr().max(1).checked_next_multiple_of(E::PAGE_SIZE);
        Ok(start.ok_or(RegionError::TooSmall)?..end & !(E::PAGE_SIZE - 1))
    }

    /// # Safety
    /// If the pages are not empty and overlap no region, they and the metadata must be the heap's for
    /// good, and the metadata must have room for a header and the descriptors.
    pub(super) unsafe fn adopt(
        self,
        region: Region,
        placement: Placement,
    ) -> Result<(), RegionError> {
        let Placement { pages, extent, metadata, continues, source } = placement;
        if pages.is_empty() {
            return Err(RegionError::TooSmall);
        }
        if region.node.index() >= self.env.platform().nodes() {
            return Err(RegionError::NoSuchNode);
        }
        let header =
            metadata.map_addr(|address| (address + 1).next_multiple_of(align_of::<Header>()));
        let header = NonNull::new(header.cast::<Header>()).ok_or(RegionError::TooSmall)?;
        let map = RegionMap {
            start: region.start.with_addr(pages.start),
            len: pages.len(),
            extent,
            metadata: metadata.addr()..metadata.addr() + Self::descriptor_bytes(pages.len()),
            limit: region.start.addr() + region.len,
            origin: continues.map_or(pages.start, |earlier| earlier.origin),
            node: region.node,
            zone: region.zone,
            source,
            ..RegionMap::empty()
        };
        // SAFETY: the header is aligned, and the caller vouches for the room behind it.
        let (map, zone) = unsafe { self.publish_region(header, map) }?;
        if source.is_some() {
            // SAFETY: only this call describes a frame source's span.
            unsafe { map.describe(pages.end, E::PAGE_SHIFT) };
        }
        self.lock_zone_unobserved(zone, &self.env.mask()).add(map);
        Ok(())
    }

    /// Lists a region that has nothing described yet, unless it overlaps another.
    ///
    /// # Safety
    /// If it does not, `header` must be the heap's for good, with room for the descriptors behind it.
    unsafe fn publish_region(
        self,
        header: NonNull<Header>,
        map: RegionMap,
    ) -> Result<(RegionRef, &'a Zone), RegionError> {
        let irq = self.env.mask();
        let _adding = self.state().adding.lock(&irq);
        let overlaps =
            |old: &Range<usize>| old.start < map.extent.end && map.extent.start < old.end;
        let below = self.state().regions.at_or_below(map.extent.end - 1);
        // A frame allocator's span may well contain memory that it gave away for descriptors.
        let mut sources = self.all_zones().flat_map(Zone::sources).filter(|_| map.source.is_none());
        if below.is_some_and(|old| overlaps(&old.extent))
            || sources.any(|it| overlaps(&it.metadata))
        {
            return Err(RegionError::Overlaps);
        }

        let slot = &self.state().zones[map.node.index()][map.zone as usize];
        // SAFETY: the zone is the header's first field, and the map its second.
        let (zone, map) = unsafe {
            let zone = slot.get().unwrap_or_else(|| {
                header.cast().write(Zone::new(map.node, map.zone));
                header.cast()
            });
            (zone, RegionRef::write(header.byte_add(size_of::<Zone>()).cast(), map))
        };
        slot.set(Some(zone));
        self.state().regions.publish(map);
        Ok((map, self.zone_at(zone)))
    }

    /// Asks the platform for memory, and runs `attempt`, for as long as asking again could help.
    pub(super) fn with_more_memory<T>(
        self,
        node: NodeId,
        want: Want,
        gfp: Gfp,
        attempt: impl Fn() -> Option<T>,
    ) -> Option<T> {
        // What the platform finds is unlikely to suit a request for a scarce zone.
        if gfp.intersects(Gfp::ZONES) {
            return None;
        }
        loop {
            let bytes = self.region_bytes_for(node, want)?;
            let region = self.env.platform().more_memory_for(node, bytes)?;
            // SAFETY: `Platform` promises that the region meets these terms.
            unsafe { self.add_region(region) }.ok()?;
            let is_of_use = region.node == node && (region.is_extension || region.len >= bytes);
            match attempt() {
                None if is_of_use => {}
                outcome => return outcome,
            }
        }
    }

    /// The size of a region that serves `want` wherever it lies, and leaves the zone its reserve.
    fn region_bytes_for(self, node: NodeId, want: Want) -> Option<usize> {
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
            if self.with_more_memory(home, Want::run(missing), Gfp::NOWAIT, || Some(())).is_none() {
                return false;
            }
        }
        true
    }
}

static_assertions::const_assert_eq!(core::mem::offset_of!(Header, map), size_of::<Zone>());
