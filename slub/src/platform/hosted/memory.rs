//! The memory that a hosted heap has taken from the system.
//!
//! A chunk ends at a multiple of 64 MiB wherever the system allows. Then no two share an entry in
//! the heap's table of regions. And as descriptors go at a region's start, even a small chunk ends
//! in blocks of the largest order that it has room for.

#![allow(unsafe_code)]

use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::growth::{SECTION, chunk_lens};
use super::mappings::Mappings;
use super::oversize::{Kept, Oversize};
use super::{Hosted, os};
use crate::Region;

/// From this size on, zeroing by new pages is worth the system calls.
const WORTH_REPLACING: usize = 128 << 10;

/// It lies outside its heap, which can move, so that a library can find it when it is unloaded.
pub(super) struct Memory {
    is_claimed: AtomicBool,
    chunks: Mappings,
    pub kept: Kept,
    /// A bit for each power of two: whether pages of about that size were written, freed and zeroed.
    zeroed_sizes: AtomicUsize,
}

/// That of every heap. A heap that is dropped leaves its own, empty, to the next.
pub(super) static ALL: Mappings<Memory> = Mappings::new();

impl Memory {
    /// One that is empty and no other heap's, unless the system has no page for it.
    pub fn claim() -> Option<&'static Self> {
        let new = || Self {
            is_claimed: AtomicBool::new(true),
            chunks: Mappings::new(),
            kept: Kept::new(),
            zeroed_sizes: AtomicUsize::new(0),
        };
        let unclaimed = ALL.values().find(|memory| !memory.is_claimed.swap(true, Acquire));
        unclaimed.or_else(|| Some(ALL.add(new(), 0)?.0))
    }

    /// Gives everything back to the system, and undoes the [`claim`](Self::claim).
    ///
    /// # Safety
    /// Neither this nor any of its memory may be in use, now or later.
    pub unsafe fn give_up(&self, platform: &Hosted) {
        // SAFETY: the caller says that nothing uses them.
        unsafe { self.chunks.unmap_all() };
        Oversize { kept: &self.kept, platform }.release_all();
        self.zeroed_sizes.store(0, Relaxed);
        self.is_claimed.store(false, Release);
    }

    /// A region of at least `bytes`.
    pub fn grow(&self, bytes: usize) -> Option<Region> {
        let size = self.chunks.addresses().map(|chunk| chunk.len()).sum();
        chunk_lens(size, bytes.checked_add(<Mappings>::ENTRY_BYTES)?).find_map(|len| self.add(len))
    }

    fn add(&self, len: usize) -> Option<Region> {
        let ((), room) = self.chunks.add_ending_at(SECTION, (), len - <Mappings>::ENTRY_BYTES)?;
        Some(Region::new(room.as_ptr().cast(), room.len()))
    }

    /// The system's pages that lie whole in `pages`, if there are any and they are a chunk's.
    ///
    /// Memory that the program gave to the heap is not ours to discard: it may be a file's, or shared.
    fn own_pages(&self, pages: NonNull<[u8]>) -> Option<NonNull<[u8]>> {
        let (start, page) = (pages.addr().get(), os::page_size());
        let whole = start.next_multiple_of(page)..(start + pages.len()) / page * page;
        let is_ours = |chunk: Range<usize>| chunk.start < whole.start && whole.end <= chunk.end;
        if whole.is_empty() || !self.chunks.addresses().any(is_ours) {
            return None;
        }
        let first = pages.cast::<u8>().with_addr(whole.start.try_into().ok()?);
        Some(NonNull::slice_from_raw_parts(first, whole.len()))
    }

    /// # Safety
    /// `pages` must hold nothing of value.
    pub unsafe fn release(&self, pages: NonNull<[u8]>) {
        if let Some(whole) = self.own_pages(pages) {
            // SAFETY: they are whole pages of a chunk, and part of what the caller does not need.
            unsafe { os::release(whole) };
        }
    }

    /// Fills `pages` with zeros. Many are replaced by new ones, unless that would only cause faults.
    ///
    /// # Safety
    /// `pages` must be the caller's alone.
    pub unsafe fn zero(&self, pages: NonNull<[u8]>) {
        let is_large = pages.len() >= WORTH_REPLACING;
        let whole = if is_large { self.own_pages(pages) } else { None };
        // SAFETY: the caller wants the contents gone, and `whole` is a chunk's pages within `pages`.
        unsafe {
            let replaced = whole.filter(|&whole| !self.is_redrawn(whole) && os::replace(whole));
            let Some(replaced) = replaced else {
                return pages.cast::<u8>().write_bytes(0, pages.len());
            };
            let before = replaced.addr().get() - pages.addr().get();
            let behind = before + replaced.len();
            pages.cast::<u8>().write_bytes(0, before);
            pages.cast::<u8>().add(behind).write_bytes(0, pages.len() - behind);
        }
    }

    /// Whether `pages` look like a buffer that a loop has zeroed and then fills, over and over. One
    /// zeroed table that happens to get used pages should not keep them resident.
    ///
    /// # Safety
    /// As for [`looks_written`].
    unsafe fn is_redrawn(&self, pages: NonNull<[u8]>) -> bool {
        let size = 1 << pages.len().ilog2();
        // SAFETY: the caller's promise is passed on.
        let is_written = unsafe { looks_written(pages) };
        is_written && self.zeroed_sizes.fetch_or(size, Relaxed) & size != 0
    }
}

/// Whether half of a few samples hold anything but zeros. Reading makes no page resident.
///
/// Writing zeros makes every page resident. New pages in their place cost nothing until they are
/// touched, and then a fault each. The last owner's use is the best guess at the next one's.
///
/// # Safety
/// `pages` must be whole pages of a mapping, and the caller's alone.
pub(super) unsafe fn looks_written(pages: NonNull<[u8]>) -> bool {
    const SAMPLE_WORDS: usize = 4096 / size_of::<usize>();
    let samples = pages.len() / size_of::<[usize; SAMPLE_WORDS]>();
    // The low bits keep the samples off the round offsets at which a sparse block is written.
    let chosen = [1, 3, 5, 7].into_iter().map(|eighths| (samples * eighths / 8) | 3);
    let is_written = |sample: &usize| {
        let mut words = sample * SAMPLE_WORDS..(sample + 1) * SAMPLE_WORDS;
        // SAFETY: the word is within `pages`. It is read as the system's memory, which always has
        // a value, and any value will do.
        words.any(|word| unsafe { pages.cast::<usize>().add(word).read_volatile() } != 0)
    };
    chosen.filter(|&sample| sample < samples).filter(is_written).nth(1).is_some()
}
