//! Stretches of memory, and the way from an address to its page's descriptor.
//!
//! ```text
//! | Zone | RegionMap | descriptor 0, 1, 2 ... | page 0 | page 1 | page 2 | ...
//!                 ^                           ^ start
//!                 `-- sections[(address >> 26) % 256]
//! ```
//!
//! Each region carries its own descriptors, so holes cost nothing and regions can come at any time.
//! A table guesses the region from the address. A range check confirms the guess, and also turns
//! away null and foreign pointers. Only where regions share an entry is a list searched.

use core::iter;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Release};

use portable_atomic::AtomicPtr;

use super::{Descriptor, Page};
use crate::sync::Handle;
use crate::{NodeId, Order};

/// Which devices can reach some memory. A request for one kind can be served from any below it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum ZoneKind {
    /// Every device. On a PC, the first 16 MiB.
    Dma,
    /// Devices with 32-bit addresses.
    Dma32,
    /// Any other memory.
    #[default]
    Normal,
}

impl ZoneKind {
    pub(crate) const ALL: [Self; 3] = [Self::Dma, Self::Dma32, Self::Normal];

    /// The zone's name in `/proc/buddyinfo`.
    pub const fn name(self) -> &'static str {
        ["DMA", "DMA32", "Normal"][self as usize]
    }
}

/// Memory for a heap: [`ZoneKind::Normal`] and on node 0, unless it says otherwise.
///
/// ```
/// use slub::{NodeId, Region, ZoneKind};
///
/// let low = Region::new(0x100_0000 as *mut u8, 64 << 20).on_node(NodeId::new(1)).in_zone(ZoneKind::Dma32);
/// # let _ = low;
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Region {
    pub(super) start: *mut u8,
    pub(super) len: usize,
    pub(super) node: NodeId,
    pub(super) zone: ZoneKind,
}

impl Region {
    /// The `len` bytes at `start`. Neither needs to be aligned.
    pub const fn new(start: *mut u8, len: usize) -> Self {
        Self { start, len, node: NodeId::new(0), zone: ZoneKind::Normal }
    }

    /// The same memory, on `node`.
    pub const fn on_node(self, node: NodeId) -> Self {
        Self { node, ..self }
    }

    /// The same memory, in `zone`.
    pub const fn in_zone(self, zone: ZoneKind) -> Self {
        Self { zone, ..self }
    }
}

/// A kernel's own frame allocator, for a heap to use in place of its buddy allocator. See
/// [`Heap::add_frames`](crate::Heap::add_frames).
///
/// It is called with interrupts masked, and must not use the heap.
///
/// # Safety
/// A block must be aligned to its size, lie in the span that was given with the source, and be the
/// heap's alone until it is freed. It must stay mapped even after that.
pub unsafe trait FrameSource: Sync {
    /// A block of `order`, if there is one.
    fn alloc(&self, order: Order) -> Option<NonNull<u8>>;

    /// Takes a block back.
    ///
    /// # Safety
    /// `block` must be live, and from [`alloc`](Self::alloc) with this `order`.
    unsafe fn free(&self, block: NonNull<u8>, order: Order);
}

/// The header of a region's descriptors. It does not change once it is published.
#[repr(C, align(64))]
pub(crate) struct RegionMap {
    /// The first page.
    pub start: *mut u8,
    /// The bytes in all the pages.
    pub len: usize,
    /// The memory that holds this header and the descriptors.
    pub metadata: Range<usize>,
    pub node: NodeId,
    pub zone: ZoneKind,
    /// Who owns the free pages, if not the buddy allocator.
    pub source: Option<&'static dyn FrameSource>,
    /// The region that was added before this one.
    pub older: Option<RegionRef>,
}

// SAFETY: it is never written after it is shared.
unsafe impl Sync for RegionMap {}

/// Ends the list of regions, and fills the table's unused entries. No address is in it.
static NOWHERE: RegionMap = RegionMap {
    start: ptr::null_mut(),
    len: 0,
    metadata: 0..0,
    node: NodeId::new(0),
    zone: ZoneKind::Normal,
    source: None,
    older: None,
};

/// A region's header, with the right to reach the descriptors behind it.
#[derive(Clone, Copy)]
pub(crate) struct RegionRef(NonNull<RegionMap>);

impl core::ops::Deref for RegionRef {
    type Target = RegionMap;

    #[inline(always)]
    fn deref(&self) -> &RegionMap {
        // SAFETY: headers last as long as the heap, and are not written again.
        unsafe { self.0.as_ref() }
    }
}

impl RegionRef {
    /// Writes `map` at `at`, and blank descriptors for `pages` behind it.
    ///
    /// # Safety
    /// That memory must be aligned, and the heap's for good. `map.len` must be that of `pages`.
    pub(super) unsafe fn write(at: NonNull<RegionMap>, map: RegionMap, pages: usize) -> Self {
        // SAFETY: the caller vouches for the room, and zeros are a valid descriptor.
        unsafe {
            at.write(map);
            at.add(1).cast::<Descriptor>().write_bytes(0, pages);
        }
        Self(at)
    }

    /// The page that holds `address`, if this region has it.
    #[inline(always)]
    pub fn page_at(self, address: usize, page_shift: u32) -> Option<Page> {
        let offset = address.wrapping_sub(self.start.addr());
        // SAFETY: there is a descriptor behind the header for each page within `len`.
        (offset < self.len)
            .then(|| unsafe { Page::from_raw(self.0.add(1).cast()).add(offset >> page_shift) })
    }

    /// The block of `order` at `address`, with its descriptor filled in.
    #[inline]
    pub(super) fn start_block(self, address: usize, order: Order, page_shift: u32) -> Option<Page> {
        let page = self.page_at(address, page_shift)?;
        page.start_block(
            NonNull::new(self.start.with_addr(address))?,
            order,
            self.node,
            self.zone as u8,
        );
        Some(page)
    }

    pub fn addresses(self) -> Range<usize> {
        self.start.addr()..self.start.addr() + self.len
    }
}

const SECTION_SHIFT: u32 = 26;
const SECTIONS: usize = 256;

/// All of a heap's regions.
#[doc(alias = "mem_section")]
pub(crate) struct Regions {
    sections: [AtomicPtr<RegionMap>; SECTIONS],
    newest: AtomicPtr<RegionMap>,
}

impl Regions {
    pub const fn new() -> Self {
        const fn nowhere() -> AtomicPtr<RegionMap> {
            AtomicPtr::new(ptr::from_ref(&NOWHERE).cast_mut())
        }
        Self { sections: [const { nowhere() }; SECTIONS], newest: nowhere() }
    }

    #[inline(always)]
    fn load(entry: &AtomicPtr<RegionMap>) -> RegionRef {
        // SAFETY: an entry is always `NOWHERE` or a published header.
        RegionRef(unsafe { NonNull::new_unchecked(entry.load(Acquire)) })
    }

    /// The region that most likely has `address`.
    #[inline(always)]
    pub fn guess(&self, address: usize) -> RegionRef {
        Self::load(&self.sections[(address >> SECTION_SHIFT) % SECTIONS])
    }

    /// The region that has `address`.
    #[inline]
    pub fn find(&self, address: usize) -> Option<RegionRef> {
        let guess = self.guess(address);
        if address.wrapping_sub(guess.start.addr()) < guess.len {
            Some(guess)
        } else {
            self.search(address)
        }
    }

    /// The page that holds `address`.
    #[inline(always)]
    pub fn page_at(&self, address: usize, page_shift: u32) -> Option<Page> {
        match self.guess(address).page_at(address, page_shift) {
            None => self.search(address)?.page_at(address, page_shift),
            guessed => guessed,
        }
    }

    #[cold]
    fn search(&self, address: usize) -> Option<RegionRef> {
        self.iter().find(|region| region.addresses().contains(&address))
    }

    /// Newest first.
    pub fn iter(&self) -> impl Iterator<Item = RegionRef> + use<> {
        iter::successors(Some(Self::load(&self.newest)), |region| region.older)
            .filter(|region| region.len > 0)
    }

    /// Publishes `region`, whose `older` must be the newest so far. Callers exclude each other.
    pub(super) fn publish(&self, region: RegionRef) {
        self.newest.store(region.0.as_ptr(), Release);
        let Range { start, end } = region.addresses();
        for section in (start >> SECTION_SHIFT..=(end - 1) >> SECTION_SHIFT).take(SECTIONS) {
            // Of two regions that want one entry, the larger will be asked for more often.
            let entry = &self.sections[section % SECTIONS];
            if Self::load(entry).len < region.len {
                entry.store(region.0.as_ptr(), Release);
            }
        }
    }
}
