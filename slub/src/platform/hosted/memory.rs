//! The memory that a hosted heap has taken from the system.
//!
//! A chunk ends at a multiple of 64 MiB wherever the system allows. Then no two share an entry in
//! the heap's table of regions. And as descriptors go at a region's start, even a small chunk ends
//! in blocks of the largest order that it has room for.

#![allow(unsafe_code)]

use core::iter;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use super::os;
use crate::Region;

/// The bytes that one entry in the heap's table of regions stands for.
const SECTION: usize = 64 << 20;
/// The fewest bytes of pages that are worth a region.
const SMALLEST_STEP: usize = 64 << 10;
/// From this size on, zeroing by a system call is worth the page faults that may follow.
const ZERO_BY_DISCARDING: usize = 128 << 10;

/// The start of each chunk. It does not change once it is in the list.
struct Header {
    older: *mut Header,
    len: usize,
}

/// A list that only grows. It has no lock, so a `fork` cannot find it locked.
pub(super) struct Chunks(AtomicPtr<Header>);

/// The length of a chunk that is to have about `step` bytes of pages.
fn chunk_len(step: usize) -> Option<usize> {
    if step >= SECTION {
        return step.checked_next_multiple_of(SECTION);
    }
    // Descriptors take a 64th, and the headers less than 16 KiB.
    Some((step + step / 64 + (16 << 10)).next_multiple_of(os::page_size()))
}

impl Chunks {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    /// Each chunk's addresses.
    fn iter(&self) -> impl Iterator<Item = Range<usize>> {
        // SAFETY: a header is written before it is published, and stays mapped until `drop`.
        let header = |header: *mut Header| unsafe { header.as_ref() };
        iter::successors(header(self.0.load(Acquire)), move |newer| header(newer.older))
            .map(|header| ptr::from_ref(header).addr()..ptr::from_ref(header).addr() + header.len)
    }

    /// A region of at least `bytes`.
    ///
    /// The heap grows by an eighth, so that its regions stay few. But it takes no more than a
    /// sixteenth of a limited address space unasked, and half as much each time that it is refused.
    pub fn grow(&self, bytes: usize) -> Option<Region> {
        let least =
            bytes.checked_add(size_of::<Header>())?.checked_next_multiple_of(os::page_size())?;
        let eighth = self.iter().map(|chunk| chunk.len()).sum::<usize>() / 8;
        let share = 1 << (os::address_space_limit() / 16).max(SMALLEST_STEP).ilog2();
        let first = eighth.max(bytes).max(SECTION).min(share);
        let halve = |step: &usize| Some(step.checked_next_power_of_two()? / 2);
        let steps = iter::successors(Some(first), halve).take_while(|&step| step >= SMALLEST_STEP);
        let lens = steps.filter_map(chunk_len).take_while(|&len| len >= least);
        lens.chain((bytes >= SMALLEST_STEP).then_some(least)).find_map(|len| self.add(len))
    }

    fn add(&self, len: usize) -> Option<Region> {
        let header = os::map_chunk(len, SECTION)?.cast::<Header>();
        _ = self.0.fetch_update(AcqRel, Acquire, |older| {
            // SAFETY: the chunk starts on a page, has at least one, and is not yet shared.
            unsafe { header.write(Header { older, len }) };
            Some(header.as_ptr())
        });
        Some(Region::new(header.as_ptr().wrapping_add(1).cast(), len - size_of::<Header>()))
    }

    /// Discards the system's pages that lie whole in `pages`, and gives their offsets if it did.
    ///
    /// Memory that the program gave to the heap is left alone: it may be a file's, or shared, and
    /// would then not come back as zeros.
    ///
    /// # Safety
    /// `pages` must hold nothing of value.
    pub unsafe fn discard(&self, pages: NonNull<[u8]>) -> Option<Range<usize>> {
        let (start, page) = (pages.addr().get(), os::page_size());
        let whole = start.next_multiple_of(page)..(start + pages.len()) / page * page;
        let is_ours = |chunk: Range<usize>| chunk.start < whole.start && whole.end <= chunk.end;
        if whole.is_empty() || !self.iter().any(is_ours) {
            return None;
        }
        let first = pages.cast::<u8>().with_addr(whole.start.try_into().ok()?);
        // SAFETY: they are whole pages of a chunk, and part of what the caller does not need.
        unsafe { os::discard(NonNull::slice_from_raw_parts(first, whole.len())) }
            .then(|| whole.start - start..whole.end - start)
    }

    /// # Safety
    /// `pages` must be the caller's alone.
    pub unsafe fn zero(&self, pages: NonNull<[u8]>) {
        let may_discard = os::DISCARD_ZEROES && pages.len() >= ZERO_BY_DISCARDING;
        // SAFETY: the caller wants the contents gone, and the offsets are within `pages`.
        unsafe {
            let zeroed = may_discard.then(|| self.discard(pages)).flatten().unwrap_or(0..0);
            pages.cast::<u8>().write_bytes(0, zeroed.start);
            pages.cast::<u8>().add(zeroed.end).write_bytes(0, pages.len() - zeroed.end);
        }
    }
}

impl Drop for Chunks {
    fn drop(&mut self) {
        let mut next = *self.0.get_mut();
        while let Some(chunk) = NonNull::new(next) {
            // SAFETY: `add` mapped it with the length in its header, and its heap is gone.
            unsafe {
                let Header { older, len } = chunk.read();
                os::unmap_chunk(chunk.cast(), len, SECTION);
                next = older;
            }
        }
    }
}
