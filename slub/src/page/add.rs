//! Giving memory to a heap.

use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;

use super::region::RegionMap;
use super::{Descriptor, RegionRef, Zone};
use crate::{FrameSource, Heap, Hooks, Order, Platform, Region, RegionError};

/// What stands in front of a region's descriptors. Only a zone's first region fills in `zone`.
#[repr(C)]
struct Header {
    zone: Zone,
    map: RegionMap,
}

/// The most bytes that a header takes, with the gap that aligns it.
const HEADER_BYTES: usize = size_of::<Header>() + align_of::<Header>();

/// A zone keeps one page in this many, up to a limit, for atomic callers.
const RESERVE_SHARE: usize = 128;
const RESERVE_LIMIT: usize = 1024;

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// Gives the heap `region` for good. It can be called at any time, from any CPU.
    ///
    /// The start of the region holds the descriptors of its pages: 64 bytes each, and a header.
    ///
    /// ```
    /// use slub::{Heap, OneCpu, Region};
    ///
    /// let heap: Heap<OneCpu> = Heap::new(OneCpu);
    /// let memory = vec![0_u8; 1 << 20].leak();
    /// // SAFETY: the memory is leaked, and so the heap's for good.
    /// unsafe { heap.add_region(Region::new(memory.as_mut_ptr(), memory.len())) }?;
    /// assert!(heap.memory().free > 250);
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    ///
    /// # Safety
    /// Unless the call fails, the memory must be readable, writable and used by nothing else for as
    /// long as the heap or anything allocated from it is.
    #[doc(alias("add_memory", "memblock_free_all"))]
    pub unsafe fn add_region(&self, region: Region) -> Result<(), RegionError> {
        let whole = Self::whole_pages(region)?;
        let room = whole.end.saturating_sub(region.start.addr()).saturating_sub(HEADER_BYTES);
        let pages = room / (Self::PAGE_SIZE + size_of::<Descriptor>());
        let first = whole.end - pages * Self::PAGE_SIZE;
        // SAFETY: `pages` was chosen so that the header and descriptors end before `first`, and
        // the caller vouches for the memory.
        unsafe { self.adopt(region, first..whole.end, region.start, None) }
    }

    /// The bytes that [`add_frames`](Self::add_frames) needs to describe a span of `len` bytes.
    pub const fn descriptor_bytes(len: usize) -> usize {
        HEADER_BYTES + (len >> P::PAGE_SHIFT) * size_of::<Descriptor>()
    }

    /// Lets the heap take pages from the kernel's own frame allocator, and give them back.
    ///
    /// Every block of `source` lies in `span`. The heap does not touch the rest of the span, which
    /// may have holes. `descriptors` needs [`descriptor_bytes`](Self::descriptor_bytes) bytes.
    ///
    /// ```
    /// use std::ptr::NonNull;
    /// use std::sync::Mutex;
    ///
    /// use slub::{FrameSource, Gfp, Heap, OneCpu, Order, Region};
    ///
    /// /// A stack of single frames, by their addresses.
    /// struct Frames(Mutex<Vec<usize>>);
    ///
    /// // SAFETY: each frame is in the span, and on the stack at most once.
    /// unsafe impl FrameSource for Frames {
    ///     fn alloc(&self, order: Order) -> Option<NonNull<u8>> {
    ///         let frame = self.0.lock().unwrap().pop_if(|_| order == Order::ZERO)?;
    ///         NonNull::new(frame as *mut u8)
    ///     }
    ///
    ///     unsafe fn free(&self, frame: NonNull<u8>, _: Order) {
    ///         self.0.lock().unwrap().push(frame.as_ptr() as usize);
    ///     }
    /// }
    ///
    /// static FRAMES: Frames = Frames(Mutex::new(Vec::new()));
    /// static HEAP: Heap<OneCpu> = Heap::new(OneCpu);
    ///
    /// let span = vec![0_u8; 1 << 20].leak().as_mut_ptr();
    /// let first = (span as usize).next_multiple_of(4096);
    /// FRAMES.0.lock().unwrap().extend((first..).step_by(4096).take(255));
    /// let descriptors = Box::new_uninit_slice(Heap::<OneCpu>::descriptor_bytes(1 << 20));
    /// // SAFETY: the span is leaked.
    /// unsafe { HEAP.add_frames(Region::new(span, 1 << 20), Box::leak(descriptors), &FRAMES) }?;
    /// HEAP.kmalloc(100, Gfp::KERNEL)?;
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    ///
    /// # Safety
    /// `span`'s pointer must be good for reading and writing the blocks that `source` hands out.
    pub unsafe fn add_frames(
        &self,
        span: Region,
        descriptors: &'static mut [MaybeUninit<u8>],
        source: &'static dyn FrameSource,
    ) -> Result<(), RegionError> {
        let pages = Self::whole_pages(span)?;
        if descriptors.len() < Self::descriptor_bytes(pages.len()) {
            return Err(RegionError::TooSmall);
        }
        // SAFETY: `descriptors` is ours for good, and large enough.
        unsafe { self.adopt(span, pages, descriptors.as_mut_ptr().cast(), Some(source)) }
    }

    /// The pages that lie whole in `region`. The page at address zero is never one.
    fn whole_pages(region: Region) -> Result<Range<usize>, RegionError> {
        let end = region.start.addr().checked_add(region.len).ok_or(RegionError::Wraps)?;
        let start = region.start.addr().max(1).checked_next_multiple_of(Self::PAGE_SIZE);
        Ok(start.ok_or(RegionError::TooSmall)?..end & !(Self::PAGE_SIZE - 1))
    }

    /// # Safety
    /// If `pages` is not empty and overlaps no region, `metadata` must be the heap's for good, with
    /// room for a header and the descriptors.
    unsafe fn adopt(
        &self,
        region: Region,
        pages: Range<usize>,
        metadata: *mut u8,
        source: Option<&'static dyn FrameSource>,
    ) -> Result<(), RegionError> {
        if pages.is_empty() {
            return Err(RegionError::TooSmall);
        }
        if region.node.index() >= self.platform.nodes() {
            return Err(RegionError::NoSuchNode);
        }
        let header =
            metadata.map_addr(|address| (address + 1).next_multiple_of(align_of::<Header>()));
        let header = NonNull::new(header.cast::<Header>()).ok_or(RegionError::TooSmall)?;
        let metadata = metadata.addr()..metadata.addr() + Self::descriptor_bytes(pages.len());

        let pinned = self.pin();
        let _adding = self.pages.adding.lock(&pinned);
        let meet = |a: &Range<usize>, b: &Range<usize>| a.start < b.end && b.start < a.end;
        // A frame allocator's span may well contain memory that it gave away for descriptors.
        let clashes = |old: RegionRef| {
            meet(&old.addresses(), &pages)
                || meet(&old.metadata, &metadata)
                || source.is_none() && meet(&old.metadata, &pages)
                || source.is_none() && meet(&old.addresses(), &metadata)
        };
        if self.pages.regions.iter().any(clashes) {
            return Err(RegionError::Overlaps);
        }

        let (start, len) = (region.start.with_addr(pages.start), pages.len());
        let older = self.pages.regions.iter().next();
        let map =
            RegionMap { start, len, metadata, node: region.node, zone: region.zone, source, older };
        // SAFETY: the header is aligned, and the caller vouches for the room behind it.
        let map = unsafe {
            RegionRef::write(header.byte_add(size_of::<Zone>()).cast(), map, len >> P::PAGE_SHIFT)
        };
        self.pages.regions.publish(map);

        let slot = &self.pages.zones[region.node.index()][region.zone as usize];
        let zone = slot.get().unwrap_or_else(|| {
            // SAFETY: the zone is the header's first field.
            unsafe { header.cast().write(Zone::new(region.node, region.zone)) };
            header.cast()
        });
        slot.set(Some(zone));
        self.stock(self.zone_at(zone), map);
        Ok(())
    }

    /// Frees a new region's pages into `zone`, as the largest aligned blocks that cover them.
    fn stock(&self, zone: &Zone, region: RegionRef) {
        let pinned = self.pin();
        let mut buddy = zone.buddy.lock(&pinned);
        let pages = (region.len >> P::PAGE_SHIFT) as isize;
        zone.spanned.add_unlocked(pages);
        if region.source.is_some() {
            return;
        }
        let Range { start: mut address, end } = region.addresses();
        while address < end {
            let fits = address.trailing_zeros().min((end - address).ilog2()) - P::PAGE_SHIFT;
            let order = Order::new(fits as usize).unwrap_or(Order::MAX);
            buddy.give(region, address, order, P::PAGE_SHIFT);
            address += order.pages() << P::PAGE_SHIFT;
        }
        zone.total.add_unlocked(pages);
        zone.free.add_unlocked(pages);
        zone.reserve.set((zone.total.get() / RESERVE_SHARE).min(RESERVE_LIMIT));
    }
}

static_assertions::const_assert_eq!(core::mem::offset_of!(Header, map), size_of::<Zone>());
