//! The memory that a hosted heap has taken from the system.
//!
//! A chunk ends at a multiple of 64 MiB wherever the system allows. Then no two share an entry in
//! the heap's table of regions. And as descriptors go at a region's start, even a small chunk ends
//! in blocks of the largest order that it has room for.

#![allow(unsafe_code)]

use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::growth::{SECTION, chunk_lens};
use super::mappings::Mappings;
use super::os;
use super::oversize::Oversize;
use crate::Region;

/// From this size on, zeroing by new pages is worth the system calls.
const WORTH_REPLACING: usize = 128 << 10;

/// It lies outside its heap, which can move, so that a library can find it when it is unloaded.
#[derive(Default)]
pub(super) struct Memory {
    is_claimed: AtomicBool,
    chunks: Mappings,
    pub oversize: Oversize,
    /// A bit for each power of two: whether pages of about that size were written, freed and zeroed.
    zeroed_sizes: AtomicUsize,
}

/// That of every heap. A heap that is dropped leaves its own, empty, to the next.
pub(super) static ALL: Mappings<Memory> = Mappings::new();

impl Memory {
    /// One that is empty and no other heap's, unless the system has no page for it.
    pub fn claim() -> Option<&'static Self> {
        let unclaimed = ALL.values().find(|memory| !memory.is_claimed.swap(true, Acquire));
        unclaimed.or_else(|| ALL.add(Self { is_claimed: true.into(), ..Self::default() }))
    }

    /// Gives everything back to the system, and undoes the [`claim`](Self::claim).
    ///
    /// # Safety
    /// Neither this nor any of its memory may be in use, now or later.
    pub unsafe fn give_up(&self) {
        // SAFETY: the caller says that nothing uses them.
        unsafe { self.chunks.unmap_all() };
        self.oversize.reset();
        self.zeroed_sizes.store(0, Relaxed);
        self.is_claimed.store(false, Release);
    }

    /// A region of at least `bytes`.
    pub fn grow(&self, bytes: usize) -> Option<Region> {
        let size = self.chunks.addresses().map(|chunk| chunk.len()).sum();
        let mut lens = chunk_lens(size, bytes.checked_add(<Mappings>::ENTRY_BYTES)?);
        let ((), room) = lens.find_map(|len| self.chunks.add_mapping((), len, SECTION))?;
        Some(Region::new(room.as_ptr().cast(), room.len()))
    }

    /// The system's pages that lie whole in `pages`, if there are any and they are a chunk's.
    ///
    /// Memory that the program gave to the heap is not ours to discard: it may be a file's, or shared.
    pub fn own_pages(&self, pages: NonNull<[u8]>) -> Option<NonNull<[u8]>> {
        let (start, page) = (pages.addr().get(), os::page_size());
        let whole = start.next_multiple_of(page)..(start + pages.len()) / page * page;
        let mut chunks = self.chunks.addresses();
        if whole.is_empty() || !chunks.any(|it| it.start < whole.start && whole.end <= it.end) {
            return None;
        }
        let first = pages.cast::<u8>().with_addr(whole.start.try_into().ok()?);
        Some(NonNull::slice_from_raw_parts(first, whole.len()))
    }

    /// # Safety
    /// `pages` must be the caller's alone.
    pub unsafe fn zero(&self, pages: NonNull<[u8]>) {
        let (start, len) = (pages.cast::<u8>(), pages.len());
        let own = if len >= WORTH_REPLACING { self.own_pages(pages) } else { None };
        // SAFETY: the caller wants the contents gone, and `own` is a chunk's pages within them.
        unsafe {
            let Some(own) = own else { return start.write_bytes(0, len) };
            let before = own.addr().get() - start.addr().get();
            start.write_bytes(0, before);
            self.zero_own(own);
            start.add(before + own.len()).write_bytes(0, len - before - own.len());
        }
    }

    /// Replaces `pages` by new ones, which cost nothing until they are touched, and then a fault each.
    /// So it writes zeros instead if they look like a buffer that a loop zeroes and then fills, over and
    /// over. One zeroed table that happens to get used pages does not keep them resident.
    ///
    /// # Safety
    /// They must be whole pages that the platform has mapped, and the caller's alone.
    pub unsafe fn zero_own(&self, pages: NonNull<[u8]>) {
        let size = 1 << pages.len().ilog2();
        let is_not_first = || self.zeroed_sizes.fetch_or(size, Relaxed) & size != 0;
        // SAFETY: the caller's promise is passed on.
        unsafe {
            if looks_written(pages) && is_not_first() || !os::replace(pages) {
                pages.cast::<u8>().write_bytes(0, pages.len());
            }
        }
    }
}

/// Whether half of a few samples hold anything but zeros. Reading makes no page resident.
///
/// # Safety
/// `pages` must be whole pages of a mapping, and the caller's alone.
unsafe fn looks_written(pages: NonNull<[u8]>) -> bool {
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
