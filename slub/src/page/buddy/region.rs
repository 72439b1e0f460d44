//! One region's header, and the way from an address to its page's descriptor.
//!
//! ```text
//! | RegionMap | descriptor 0, 1, 2 ... | page 0 | page 1 | ...         | ...
//!                                      ^ start          ^ described   ^ len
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

use super::regions::LEVELS;
use crate::page::{Descriptor, Page, PageEnv, Role};
use crate::sync::{Handle, Link, Word};
use crate::{NodeId, Order, ZoneKind};

/// The header of a region's descriptors. Only its atomic fields change once it is published.
#[repr(C, align(64))]
pub(crate) struct RegionMap {
    /// The bytes of the pages whose descriptors have been written.
    described: Word,
    /// The first page.
    pub(super) start: *mut u8,
    /// The bytes in all the pages.
    pub(super) len: usize,
    /// Where the memory that the region was made of starts, and ends. An extension starts there.
    pub(super) base: usize,
    pub(super) limit: usize,
    /// The first page of the earliest region that this one continues without a gap, or else its own.
    pub(super) origin: usize,
    pub node: NodeId,
    pub(super) zone: ZoneKind,
    /// As `described`, but raised before the descriptors are written.
    claimed: Word,
    pub(super) next_undescribed: Link<RegionRef>,
    /// The next region by address, on each level of the skip list.
    pub(super) above: [Link<RegionRef>; LEVELS],
}

// SAFETY: what is written after it is shared is atomic.
unsafe impl Sync for RegionMap {}

/// A region's header, with the right to reach the descriptors behind it.
#[derive(Clone, Copy)]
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

    /// Each described block, with its address. A page that is in no block counts as one.
    pub fn blocks(self, page_shift: u32) -> impl Iterator<Item = (usize, Page)> {
        let mut next = self.start.addr();
        iter::from_fn(move || {
            let (address, page) = (next, self.page_at(next, page_shift)?);
            let order = if page.is(Role::Interior) { Order::ZERO } else { page.order() };
            next += order.pages() << page_shift;
            Some((address, page))
        })
    }

    /// Makes the pages at `address` a block.
    #[inline]
    pub fn start_block(self, address: usize, order: Order, role: Role, shift: u32) -> Option<Page> {
        let block = self.page_at(address, shift)?;
        block.start_block(self.pointer(address)?, order, self.node, self.zone as u8, role);
        Some(block)
    }

    #[inline]
    pub fn pointer(self, address: usize) -> Option<NonNull<u8>> {
        NonNull::new(self.start.with_addr(address))
    }

    #[inline]
    pub fn addresses(self) -> Range<usize> {
        self.start.addr()..self.start.addr() + self.len
    }

    /// The pages that have no descriptors yet.
    pub fn undescribed(self) -> Range<usize> {
        self.start.addr() + self.described.get()..self.addresses().end
    }
}

/// A shared [`RegionRef`]. It starts as a region with no pages, so that every free is spared a test
/// for null.
pub(super) struct RegionCell(AtomicPtr<RegionMap>);

static NOWHERE: RegionMap = RegionMap {
    described: Word::new(0),
    start: ptr::null_mut(),
    len: 0,
    base: 0,
    limit: 0,
    origin: 0,
    node: NodeId::new(0),
    zone: ZoneKind::Normal,
    claimed: Word::new(0),
    next_undescribed: Link::none(),
    above: [const { Link::none() }; LEVELS],
};

impl RegionCell {
    /// A frugal source never reads it, and so does not link what it starts as.
    pub const fn new<E: PageEnv>() -> Self {
        Self(AtomicPtr::new(if E::FRUGAL {
            ptr::null_mut()
        } else {
            (&raw const NOWHERE).cast_mut()
        }))
    }

    pub fn get<E: PageEnv>(&self) -> RegionRef {
        assert!(!E::FRUGAL);
        // SAFETY: so it holds a published header, or `NOWHERE`, which describes no page.
        RegionRef(unsafe { NonNull::new_unchecked(self.0.load(Acquire)) })
    }

    pub fn set(&self, region: RegionRef) {
        self.0.store(region.0.as_ptr(), Release);
    }
}

/// The order of the largest aligned block at the start of `pages`, which is not empty.
#[inline]
pub(super) fn first_order(pages: &Range<usize>, page_shift: u32) -> Order {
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
