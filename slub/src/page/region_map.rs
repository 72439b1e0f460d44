//! One region's header, and the way from an address to its page's descriptor.
//!
//! ```text
//! | Zone | RegionMap | descriptor 0, 1, 2 ... | page 0 | page 1 | ...         | ...
//!                                             ^ start          ^ described   ^ len
//! ```
//!
//! Descriptors are written as they are needed, from the low end, a largest block at a time. The
//! pages beyond `described` are free, and on no list.

#![allow(unsafe_code)]

use core::iter;
use core::ops::{Deref, Range};
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Release};

use portable_atomic::AtomicPtr;

use super::{Descriptor, Page, Role};
use crate::platform::Env;
use crate::sync::{Handle, Link, Word};
use crate::{FrameSource, NodeId, Order, ZoneKind};

/// The levels of the skip list of regions.
pub(super) const LEVELS: usize = 7;

/// The header of a region's descriptors. Only its atomic fields change once it is published.
#[repr(C, align(64))]
pub(crate) struct RegionMap {
    /// The bytes of the pages whose descriptors have been written. Its address is the header's.
    pub(super) described: Word,
    /// The first page.
    pub start: *mut u8,
    /// The bytes in all the pages.
    pub len: usize,
    /// The pages, and the header and descriptors if they lie beside them.
    pub(super) extent: Range<usize>,
    /// The memory that holds this header and the descriptors.
    pub(super) metadata: Range<usize>,
    /// Where the memory ends that the region was made of. An extension starts there.
    pub(super) limit: usize,
    /// The first page of the earliest region that this one continues without a gap, or else its own.
    pub(super) origin: usize,
    pub node: NodeId,
    pub zone: ZoneKind,
    /// Who owns the free pages, if not the buddy allocator.
    pub source: Option<&'static dyn FrameSource>,
    /// Its neighbours on its zone's list of frame sources, or of regions not yet fully described.
    pub(super) next_in_zone: Link<RegionRef>,
    pub(super) prev_in_zone: Link<RegionRef>,
    /// As `described`, but raised before the descriptors are written.
    pub(super) claimed: Word,
    /// In a zone's lowest region, where the last search for a run ended.
    pub(super) last_found: Word,
    /// The next region by address, on each level of the skip list.
    pub(super) above: [Link<RegionRef>; LEVELS],
}

// SAFETY: what is written after it is shared is atomic.
unsafe impl Sync for RegionMap {}

impl RegionMap {
    /// A region that has no address.
    const fn empty() -> Self {
        Self {
            start: ptr::null_mut(),
            described: Word::new(0),
            len: 0,
            extent: 0..0,
            metadata: 0..0,
            limit: 0,
            origin: 0,
            node: NodeId::new(0),
            zone: ZoneKind::Normal,
            source: None,
            next_in_zone: Link::none(),
            prev_in_zone: Link::none(),
            claimed: Word::new(0),
            last_found: Word::new(0),
            above: [const { Link::none() }; LEVELS],
        }
    }
}

/// A region's header, with the right to reach the descriptors behind it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct RegionRef(NonNull<RegionMap>);

// SAFETY: it stands for shared references to a header and to descriptors, which are `Sync`.
unsafe impl Send for RegionRef {}

impl Handle for RegionRef {
    #[inline]
    fn into_raw(self) -> NonNull<u8> {
        self.0.cast()
    }

    #[inline]
    unsafe fn from_raw(raw: NonNull<u8>) -> Self {
        Self(raw.cast())
    }
}

impl Deref for RegionRef {
    type Target = RegionMap;

    #[inline]
    fn deref(&self) -> &RegionMap {
        // SAFETY: headers last as long as the heap.
        unsafe { self.0.as_ref() }
    }
}

impl RegionRef {
    /// Writes a table that knows no region, behind the descriptors.
    ///
    /// # Safety
    /// That memory must be unused, and the heap's for good.
    pub(super) unsafe fn write_sections(self, page_shift: u32) -> &'static Sections {
        // SAFETY: the caller vouches for the room, and every cell is written before it is read.
        unsafe {
            let table = self.0.add(1).cast::<Descriptor>().add(self.len >> page_shift);
            for index in 0..SECTIONS {
                table.cast::<RegionCell>().add(index).write(RegionCell::new());
            }
            table.cast().as_ref()
        }
    }

    /// Writes blank descriptors for the pages up to the address `end`.
    pub(super) fn describe(self, end: usize, page_shift: u32) {
        let (from, to) = (self.described.get(), end - self.start.addr());
        assert!(from <= to && to <= self.len && self.claimed.compare_exchange(from, to));
        // SAFETY: there is room for these descriptors, and zeros are a valid one. The swap has made
        // them this call's alone, and nothing reads them until `described` says so.
        unsafe {
            let first = self.0.add(1).cast::<Descriptor>().add(from >> page_shift);
            first.write_bytes(0, (to - from) >> page_shift);
        }
        self.described.set(to);
    }

    /// The page that holds `address`, if this region has described it.
    #[inline]
    pub fn page_at(self, address: usize, page_shift: u32) -> Option<Page> {
        let offset = address.wrapping_sub(self.start.addr());
        // SAFETY: there is a descriptor behind the header for each page within `described`.
        self.described
            .exceeds(offset)
            .then(|| unsafe { Page::from_raw(self.0.add(1).cast()).add(offset >> page_shift) })
    }

    /// The block that holds `address`. A look without the zone's lock may find none during a merge.
    pub fn block_around(self, address: usize, page_shift: u32) -> Option<Page> {
        Order::all().find_map(|order| {
            let block = self.page_at(address & !((order.pages() << page_shift) - 1), page_shift)?;
            (!block.is(Role::Interior) && block.order() == order).then_some(block)
        })
    }

    /// The block of `order` at `address`, with its descriptor filled in.
    #[inline]
    pub(super) fn start_block(self, address: usize, order: Order, page_shift: u32) -> Option<Page> {
        let page = self.page_at(address, page_shift)?;
        page.start_block(self.pointer(address)?, order, self.node, self.zone as u8);
        Some(page)
    }

    #[inline]
    pub fn pointer(self, address: usize) -> Option<NonNull<u8>> {
        NonNull::new(self.start.with_addr(address))
    }

    pub fn addresses(self) -> Range<usize> {
        self.start.addr()..self.start.addr() + self.len
    }

    /// The pages that have no descriptors yet.
    pub fn undescribed(self) -> Range<usize> {
        self.start.addr() + self.described.get()..self.addresses().end
    }
}

/// A shared [`RegionRef`]. It starts as a region with no pages, so that a reader needs no test for null.
pub(super) struct RegionCell(AtomicPtr<RegionMap>);

static NOWHERE: RegionMap = RegionMap::empty();

impl RegionCell {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(ptr::from_ref(&NOWHERE).cast_mut()))
    }

    #[inline]
    pub fn get(&self) -> RegionRef {
        // SAFETY: it holds a published header, or `NOWHERE`, which describes no page. The one null
        // cell is a tiny heap's, which `Guesses::largest` does not give out.
        RegionRef(unsafe { NonNull::new_unchecked(self.0.load(Acquire)) })
    }

    pub fn set(&self, region: RegionRef) {
        self.0.store(region.0.as_ptr(), Release);
    }
}

pub(super) const SECTIONS: usize = 256;

/// The table that guesses a region from an address.
#[doc(alias = "mem_section")]
pub(super) type Sections = [RegionCell; SECTIONS];

/// The largest region, and the table. At first they know no page, again so that a reader needs no test.
pub(super) struct Guesses {
    largest: RegionCell,
    sections: AtomicPtr<Sections>,
}

static NO_SECTIONS: Sections = [const { RegionCell::new() }; SECTIONS];

impl Guesses {
    /// A tiny heap never reads them, and so does not link what they start as.
    pub const fn new<E: Env>() -> Self {
        let (largest, sections) = match E::TINY {
            true => (ptr::null(), ptr::null()),
            false => (&raw const NOWHERE, &raw const NO_SECTIONS),
        };
        let largest = RegionCell(AtomicPtr::new(largest.cast_mut()));
        Self { largest, sections: AtomicPtr::new(sections.cast_mut()) }
    }

    pub fn largest<E: Env>(&self) -> &RegionCell {
        assert!(!E::TINY);
        &self.largest
    }

    pub fn sections<E: Env>(&self) -> &Sections {
        assert!(!E::TINY);
        // SAFETY: in any other heap it is never null, and tables last as long as the heap.
        unsafe { &*self.sections.load(Acquire) }
    }

    /// The heap's own table.
    pub fn own_sections<E: Env>(&self) -> Option<&Sections> {
        Some(self.sections::<E>()).filter(|&table| !ptr::eq(table, &NO_SECTIONS))
    }

    pub fn set_sections(&self, table: &'static Sections) {
        self.sections.store(ptr::from_ref(table).cast_mut(), Release);
    }
}

/// The order of the largest aligned block at the start of `pages`, which is not empty.
#[inline]
pub(crate) fn first_order(pages: &Range<usize>, page_shift: u32) -> Order {
    let fits = pages.start.trailing_zeros().min(pages.len().ilog2()) - page_shift;
    Order::new(fits as usize).unwrap_or(Order::MAX)
}

/// The largest aligned blocks that cover `pages`, lowest first.
pub(crate) fn blocks_of(
    mut pages: Range<usize>,
    page_shift: u32,
) -> impl Iterator<Item = (usize, Order)> {
    iter::from_fn(move || {
        let block = (!pages.is_empty()).then(|| (pages.start, first_order(&pages, page_shift)))?;
        pages.start += block.1.pages() << page_shift;
        Some(block)
    })
}
