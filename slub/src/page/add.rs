//! Giving memory to a heap.

#![allow(unsafe_code)]

use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;

use super::region_map::RegionMap;
use super::{Descriptor, PageEnv, Pages, RegionRef, Zone};
use crate::{FrameSource, NodeId, Platform, Region, RegionError};

/// What stands in front of a region's descriptors. Only a zone's first region fills in `zone`.
#[repr(C)]
struct Header {
    zone: Zone,
    map: RegionMap,
}

/// The most bytes that a header takes, with the gap that aligns it.
pub(super) const HEADER_BYTES: usize = size_of::<Header>() + align_of::<Header>();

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

impl<E: PageEnv> Pages<'_, E> {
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
        unsafe { self.install_region(region, placement) }
    }

    /// # Safety
    /// As for [`Heap::extend_region`](crate::Heap::extend_region).
    pub unsafe fn extend_region(self, region: Region) -> Result<(), RegionError> {
        let (placement, metadata) = self.place_extension(region)?;
        // SAFETY: the caller vouches for the pages. The metadata is new from the heap or lies behind
        // them, and has the room.
        let outcome = unsafe { self.install_region(region, placement) };
        match outcome {
            Ok(()) => self.state().has_seams.set(1),
            Err(_) => metadata.into_iter().for_each(|run| self.give_run_to_zone(run)),
        }
        outcome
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
        unsafe { self.install_region(span, placement) }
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
    unsafe fn install_region(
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
            map.describe(pages.end, E::PAGE_SHIFT);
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
    ) -> Result<(RegionRef, &'static Zone), RegionError> {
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
                header.cast().as_ref()
            });
            (zone, RegionRef::write(header.byte_add(size_of::<Zone>()).cast(), map))
        };
        slot.set(Some(zone));
        self.state().regions.publish(map);
        Ok((map, zone))
    }

    /// Asks the platform for a region of `bytes` on `node`, and adds what it gives.
    pub(super) fn add_more_memory(self, node: NodeId, bytes: usize) -> Option<Region> {
        let region = self.env.platform().more_memory_for(node, bytes)?;
        // SAFETY: `Platform` promises that the region meets these terms.
        unsafe { self.add_region(region) }.ok().map(|()| region)
    }

    #[cfg(test)]
    pub fn add_leaked_memory(self, bytes: usize) {
        let memory = std::vec![0_u8; bytes].leak();
        // SAFETY: the memory is leaked.
        unsafe { self.add_region(Region::new(memory.as_mut_ptr(), bytes)) }.unwrap();
    }
}

static_assertions::const_assert_eq!(core::mem::offset_of!(Header, map), size_of::<Zone>());
