//! Giving memory to a heap.

#![allow(unsafe_code)]

use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;

use super::region_map::{RegionMap, Sections};
use super::zone::FreePages;
use super::{Descriptor, GROUP_NODES, PageEnv, Pages, RegionRef, Zone, ZoneGroup, ZoneGroups};
use crate::sync::Handle;
use crate::{FrameSource, NodeId, Platform, Region, RegionError};

/// What stands in front of a region's descriptors. Only the first region of a zone, of a group
/// or of the heap uses the field for that.
#[repr(C)]
struct Header {
    zone: Zone,
    group: ZoneGroup,
    groups: ZoneGroups,
    map: RegionMap,
}

/// The most bytes that a header takes, with the gap that aligns it.
pub(super) const HEADER_BYTES: usize = size_of::<Header>() + align_of::<Header>();

/// A region that is smaller is not asked to hold the table of sections.
const SECTIONS_FROM: usize = 32 << 10;

static_assertions::const_assert!(!core::mem::needs_drop::<Header>());

/// Where the parts of a new region go.
pub(super) struct Placement {
    pub pages: Range<usize>,
    /// The pages, and the metadata if it lies beside them.
    pub extent: Range<usize>,
    /// Where the header and the descriptors go.
    pub metadata: *mut u8,
    /// Whether a table of sections fits behind them.
    pub with_sections: bool,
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
        let table = if region.len < SECTIONS_FROM { 0 } else { self.sections_wanted() };
        let pages = end - Self::pages_with_metadata(end.saturating_sub(start + table))..end;
        let (extent, metadata, with_sections) = (start..end, region.start, table > 0);
        let placement =
            Placement { pages, extent, metadata, with_sections, continues: None, source: None };
        // SAFETY: the header and descriptors end before the pages, and the caller vouches for both.
        unsafe { self.install_region(region, placement) }
    }

    /// # Safety
    /// As for [`Heap::extend_region`](crate::Heap::extend_region).
    #[inline(never)]
    pub unsafe fn extend_region(self, region: Region) -> Result<(), RegionError> {
        let (placement, metadata) = self.place_extension(region)?;
        // SAFETY: the caller vouches for the pages. The metadata is new from the heap or lies before
        // them, and has the room.
        let outcome = unsafe { self.install_region(region, placement) };
        match outcome {
            Ok(()) => self.state().has_seams.set(1),
            Err(_) => metadata.into_iter().for_each(|run| self.give_run(run)),
        }
        outcome
    }

    /// The bytes of the table of sections, if the heap is still to get one.
    pub(super) fn sections_wanted(self) -> usize {
        if E::TINY || self.state().regions.has_sections::<E>() { 0 } else { size_of::<Sections>() }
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

    /// The same, with room for the table of sections.
    pub const fn metadata_bytes(len: usize) -> usize {
        Self::descriptor_bytes(len) + if E::TINY { 0 } else { size_of::<Sections>() }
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
        let with_sections = !E::TINY && descriptors.len() >= Self::metadata_bytes(pages.len());
        let placement = Placement {
            pages,
            extent,
            metadata,
            with_sections,
            continues: None,
            source: Some(source),
        };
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
    /// good, and the metadata must have room for a header, the descriptors and any table.
    unsafe fn install_region(
        self,
        region: Region,
        placement: Placement,
    ) -> Result<(), RegionError> {
        if placement.pages.is_empty() {
            return Err(RegionError::TooSmall);
        }
        if region.node.index() >= self.env.platform().nodes() {
            return Err(RegionError::NoSuchNode);
        }
        // SAFETY: the caller's promise is passed on.
        let (map, zone) = unsafe { self.publish_region(&region, &placement) }?;
        if placement.source.is_some() {
            map.describe(placement.pages.end, E::PAGE_SHIFT);
        }
        self.lock_zone(zone, &self.env.mask()).add(map);
        Ok(())
    }

    /// Lists a region that has nothing described yet, unless it overlaps another.
    ///
    /// # Safety
    /// As for [`install_region`](Self::install_region).
    #[inline(never)]
    unsafe fn publish_region(
        self,
        region: &Region,
        placement: &Placement,
    ) -> Result<(RegionRef, &'static Zone), RegionError> {
        let irq = self.env.mask();
        let _adding = self.state().adding.lock(&irq);
        if self.overlaps(placement) {
            return Err(RegionError::Overlaps);
        }
        // SAFETY: the caller vouches for the room.
        let (header, map) = unsafe { Self::write_header(region, placement) };
        let groups = self.state().zones.get().unwrap_or(&header.groups);
        let link = &groups[region.node.index() / GROUP_NODES];
        let group = link.get().unwrap_or(&header.group);
        let slot = &group[region.node.index() % GROUP_NODES][region.zone as usize];
        let zone = slot.get().unwrap_or(&header.zone);
        slot.set(Some(zone));
        link.set(Some(group));
        self.state().zones.set(Some(groups));
        self.state().regions.publish::<E>(map);
        if !E::TINY {
            // SAFETY: if the placement says so, there is room.
            let table =
                placement.with_sections.then(|| unsafe { map.write_sections(E::PAGE_SHIFT) });
            self.state().regions.enter::<E>(map, table);
        }
        Ok((map, zone))
    }

    /// Writes a header where it is to lie, field by field, as a copy would be large for a stack.
    ///
    /// # Safety
    /// The metadata must be the heap's for good, and have the room that `placement` says.
    #[inline]
    unsafe fn write_header(region: &Region, placement: &Placement) -> (&'static Header, RegionRef) {
        let Placement { ref pages, metadata, with_sections, continues, source, .. } = *placement;
        let table = if with_sections { size_of::<Sections>() } else { 0 };
        let header = metadata.map_addr(|at| (at | (align_of::<Header>() - 1)) + 1).cast::<Header>();
        // SAFETY: the header is aligned and ours. Zeros are valid for each field that is not assigned.
        unsafe {
            header.write_bytes(0, 1);
            (*header).zone.pages = const { FreePages::none() };
            ((*header).zone.node, (*header).zone.kind) = (region.node, region.zone);
            let map = &raw mut (*header).map;
            ((*map).node, (*map).zone, (*map).source) = (region.node, region.zone, source);
            ((*map).start, (*map).len) = (region.start.with_addr(pages.start), pages.len());
            (*map).extent = placement.extent.clone();
            (*map).metadata =
                metadata.addr()..metadata.addr() + Self::descriptor_bytes(pages.len()) + table;
            (*map).limit = region.start.addr() + region.len;
            (*map).origin = continues.map_or(pages.start, |earlier| earlier.origin);
            (&*header, RegionRef::from_raw(NonNull::new_unchecked(map.cast())))
        }
    }

    fn overlaps(self, Placement { extent, source, .. }: &Placement) -> bool {
        let overlaps = |old: &Range<usize>| old.start < extent.end && extent.start < old.end;
        // A frame allocator's span may well contain memory that it gave away for descriptors.
        let holds_descriptors = |zone: &Zone| zone.sources().any(|it| overlaps(&it.metadata));
        self.state()
            .regions
            .at_or_below::<E>(extent.end - 1)
            .is_some_and(|old| overlaps(&old.extent))
            || source.is_none() && self.all_zones().any(holds_descriptors)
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
