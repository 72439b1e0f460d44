//! Giving memory to a heap.
//!
//! ```text
//! a region:      | table of sections? | header | descriptors | pages ...  |
//! an extension:  | descriptors | used | its descriptors | free    :  extension  |
//!                                                       `---- one free run ----'
//! ```
//!
//! An extension is a region of its own, which continues another across a *seam*. Its descriptors must
//! not stand at the seam, nor at its end, which is the next seam. So they go in the zone's lowest free
//! pages. If it has too few, the extension is laid out as any other region.

#![allow(unsafe_code)]

use core::ops::Range;
use core::ptr::NonNull;

use crossbeam_utils::CachePadded;

use super::free_lists::FreeLists;
use super::free_runs::Fit;
use super::region::RegionMap;
use super::regions::Sections;
use super::zone::{GROUP_NODES, ZoneGroup};
use super::{PageEnv, PageLayout, Pages, RegionRef, Role, Run, Zone, ZoneGroups};
use crate::page::Descriptor;
use crate::platform::Lock;
use crate::sync::Handle;
use crate::{NodeId, Platform, Region, RegionError};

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
const HEADER_BYTES: usize = size_of::<Header>() + align_of::<Header>();

/// A region that is smaller is not asked to hold the table of sections.
const SECTIONS_FROM: usize = 32 << 10;

/// Where the parts of a new region go.
struct Placement {
    /// The pages, and the metadata if it lies in front of them.
    extent: Range<usize>,
    first_page: usize,
    /// As [`RegionMap::origin`].
    origin: usize,
    /// Where any table of sections goes, with the header and the descriptors behind it.
    metadata: *mut u8,
    table_bytes: usize,
}

impl<E: PageEnv> Pages<'_, E> {
    /// The bytes of a page with its descriptor.
    const DESCRIBED_PAGE: usize = E::PAGE_SIZE + size_of::<Descriptor>();

    /// # Safety
    /// As for [`Heap::add_region`](crate::Heap::add_region).
    pub unsafe fn add_region(self, region: Region) -> Result<(), RegionError> {
        if E::ON_KERNEL_PAGES {
            return Err(RegionError::HasKernelPages);
        }
        if !self.exists(region.node) {
            return Err(RegionError::NoSuchNode);
        }
        let end = region.start.addr().checked_add(region.len).ok_or(RegionError::Wraps)?;
        let mut extent = region.start.addr()..end & !(E::PAGE_SIZE - 1);
        if region.is_extension {
            let earlier = self.region_before(region).ok_or(RegionError::NotAdjacent)?;
            // A page that the earlier region had only a part of is whole now.
            extent.start = earlier.addresses().end;
            if let Some(metadata) = self.take_metadata(earlier, extent.len()) {
                // SAFETY: the caller vouches for the pages, and the metadata is new from the heap.
                return unsafe { self.extend(region, extent, earlier, metadata) };
            }
        }
        let table_bytes = if extent.len() < SECTIONS_FROM { 0 } else { self.table_bytes() };
        let pages = extent.len().saturating_sub(table_bytes + HEADER_BYTES) / Self::DESCRIBED_PAGE;
        let first_page = extent.end - (pages << E::PAGE_SHIFT);
        let (origin, metadata) = (first_page, region.start.with_addr(extent.start));
        // SAFETY: the metadata ends before the pages, and the caller vouches for both.
        unsafe {
            self.install(&region, &Placement { extent, first_page, origin, metadata, table_bytes })
        }
    }

    /// Asks the platform for a region that has `pages` wherever it lies, and adds what it gives. It
    /// says whether asking again could help: whether that was all of them, or an extension.
    pub(super) fn add_more_memory(self, node: NodeId, pages: usize) -> Option<bool> {
        let bytes = (pages + 2).checked_mul(Self::DESCRIBED_PAGE)?;
        let bytes = bytes.checked_add(HEADER_BYTES + self.table_bytes())?;
        let region = self.env.platform().more_memory_for(node, bytes)?;
        // SAFETY: `Platform` promises that the region meets these terms.
        unsafe { self.add_region(region) }.ok()?;
        Some(region.node == node && (region.is_extension || region.len >= bytes))
    }

    /// The bytes of the table of sections, if the heap is still to get one.
    fn table_bytes(self) -> usize {
        if E::FRUGAL || self.sections().is_some() { 0 } else { size_of::<Sections>() }
    }

    /// The region that `extension` continues.
    fn region_before(self, extension: Region) -> Option<RegionRef> {
        let Region { start, node, zone, .. } = extension;
        let earlier = self.region_at_or_below(start.addr().checked_sub(1)?);
        earlier.filter(|it| (it.limit, it.node, it.zone) == (start.addr(), node, zone))
    }

    /// The lowest free run of the zone of `earlier` that can describe `len` more bytes. It may be of
    /// the reserve, which the extension will make good.
    fn take_metadata(self, earlier: RegionRef, len: usize) -> Option<Run> {
        if !Self::HAS_RUNS || len == 0 {
            return None;
        }
        let bytes = HEADER_BYTES + (len >> E::PAGE_SHIFT) * size_of::<Descriptor>();
        let want = PageLayout::run(bytes.div_ceil(E::PAGE_SIZE));
        let zone = self.zone_with(earlier.node, earlier.zone as usize)?;
        let run = self.take_across_blocks(zone, want, 0, Fit::Lowest)?;
        run.first.set_role(Role::Metadata);
        self.note_use(zone);
        self.announce(Self::span(run), run.first, E::block_taken);
        Some(run)
    }

    /// # Safety
    /// As for [`install`](Self::install), with `run` as the metadata.
    unsafe fn extend(
        self,
        region: Region,
        extent: Range<usize>,
        earlier: RegionRef,
        run: Run,
    ) -> Result<(), RegionError> {
        let (first_page, origin) = (extent.start, earlier.origin);
        let metadata = run.first.address().as_ptr();
        let placement = Placement { extent, first_page, origin, metadata, table_bytes: 0 };
        // SAFETY: the caller's promise is passed on.
        unsafe { self.install(&region, &placement) }.inspect_err(|_| self.give_run(run))?;
        self.buddy().has_seams.set(1);
        Ok(())
    }

    /// Lists a region, and then gives its zone the pages.
    ///
    /// # Safety
    /// If there are pages and they overlap no region, they and the metadata must be the heap's for
    /// good, and the metadata must have room for the table, a header and the descriptors.
    unsafe fn install(self, region: &Region, placement: &Placement) -> Result<(), RegionError> {
        let (extent, state) = (&placement.extent, self.buddy());
        if placement.first_page == extent.end {
            return Err(RegionError::TooSmall);
        }
        let irq = self.env.mask();
        let adding = state.adding.lock(&irq);
        let below = self.region_at_or_below(extent.end - 1);
        if below.is_some_and(|old| extent.start < old.addresses().end) {
            return Err(RegionError::Overlaps);
        }
        // SAFETY: the caller vouches for the room.
        let (table, header, map) = unsafe { write_metadata(region, placement) };
        let groups = state.zones.get().unwrap_or(&header.groups);
        let link = &groups[region.node.index() / GROUP_NODES];
        let group = link.get().unwrap_or(&header.group);
        let slot = &group[region.node.index() % GROUP_NODES][region.zone as usize];
        let zone = slot.get().unwrap_or(&header.zone);
        slot.set(Some(zone));
        link.set(Some(group));
        state.zones.set(Some(groups));
        self.publish(map, table);
        drop(adding);
        self.lock_zone(zone, &irq).add(map);
        Ok(())
    }

    #[cfg(test)]
    pub fn add_leaked_memory(self, bytes: usize) {
        let memory = std::vec![0_u8; bytes].leak();
        // SAFETY: the memory is leaked.
        unsafe { self.add_region(Region::new(memory.as_mut_ptr(), bytes)) }.unwrap();
    }
}

/// Writes any table, and the header field by field, as a copy would be large for a stack.
///
/// # Safety
/// The metadata must be the heap's for good, and have the room that `placement` says.
unsafe fn write_metadata(
    region: &Region,
    placement: &Placement,
) -> (Option<&'static Sections>, &'static Header, RegionRef) {
    let Placement { ref extent, first_page, origin, metadata, table_bytes } = *placement;
    let table = metadata.map_addr(|at| (at | (align_of::<Header>() - 1)) + 1);
    // SAFETY: both are aligned and ours. Zeros are valid for all that is not assigned.
    unsafe {
        table.write_bytes(0, table_bytes + size_of::<Header>());
        let header = table.add(table_bytes).cast::<Header>();
        (*header).zone.lists = const { CachePadded::new(Lock::new(FreeLists::new())) };
        ((*header).zone.node, (*header).zone.kind) = (region.node, region.zone);
        let map = &raw mut (*header).map;
        ((*map).node, (*map).zone) = (region.node, region.zone);
        ((*map).start, (*map).len) = (region.start.with_addr(first_page), extent.end - first_page);
        ((*map).base, (*map).limit) = (extent.start, region.start.addr() + region.len);
        (*map).origin = origin;
        let table = (table_bytes > 0).then(|| &*table.cast());
        (table, &*header, RegionRef::from_raw(NonNull::new_unchecked(map.cast())))
    }
}
