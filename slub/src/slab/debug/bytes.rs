//! Reads and writes of what a debug cache keeps in its slabs: patterns, requested sizes and tracks.

#![allow(unsafe_code)]

use core::ops::Range;
use core::panic::Location;
use core::ptr::NonNull;

use super::Track;
use super::track::Side;
use crate::random::mix;
use crate::record::{TRACK_BYTES, WORD};
use crate::slab::{Object, Slab, SlabEnv};
use crate::{CpuId, KmemCache};

/// Bytes of a slab. A buggy program may be writing them, so they are never borrowed as a slice.
#[derive(Clone, Copy, Debug)]
pub(super) struct Bytes(NonNull<[u8]>);

impl Bytes {
    pub fn of_slab<E: SlabEnv>(slab: Slab) -> Self {
        Self(NonNull::slice_from_raw_parts(slab.0.address(), slab.bounds::<E>().bytes))
    }

    pub fn addr(self) -> usize {
        self.0.addr().get()
    }

    pub fn len(self) -> usize {
        self.0.len()
    }

    /// As much of `range` as lies within these bytes.
    pub fn slice(self, range: Range<usize>) -> Self {
        let end = range.end.min(self.len());
        let start = range.start.min(end);
        // SAFETY: `start` is within the bytes, or just behind them.
        Self(NonNull::slice_from_raw_parts(unsafe { self.0.cast().add(start) }, end - start))
    }

    pub fn get(self, index: usize) -> Option<u8> {
        // SAFETY: the byte is within a slab.
        (index < self.len()).then(|| unsafe { self.0.cast::<u8>().add(index).read_volatile() })
    }

    /// Each byte, with its address.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = (usize, u8)> + Clone {
        (0..self.len()).filter_map(move |index| Some((self.addr() + index, self.get(index)?)))
    }

    /// Whether every byte is `value`. It reads words where it can.
    pub fn is_all(self, value: u8) -> bool {
        let lead = self.addr().wrapping_neg() % WORD;
        let middle = self.slice(lead..usize::MAX);
        let words = middle.len() / WORD;
        // SAFETY: the word is aligned, and within `middle`.
        let word = |index| unsafe { middle.0.cast::<usize>().add(index).read_volatile() };
        let mut ends =
            self.slice(0..lead).iter().chain(middle.slice(words * WORD..usize::MAX).iter());
        (0..words).all(|index| word(index) == usize::from_ne_bytes([value; WORD]))
            && ends.all(|(_, byte)| byte == value)
    }

    pub fn fill(self, value: u8) {
        // SAFETY: the bytes are within a slab, and callers pass only those that the allocator owns.
        unsafe { self.0.cast::<u8>().write_bytes(value, self.len()) };
    }
}

/// A track lies right where overflows go, so it has a checksum, and is hidden if that is wrong.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Stored {
    caller: *const Location<'static>,
    site: u64,
    time: u64,
    /// The CPU, below the bits of the checksum.
    seal: u64,
}

static_assertions::const_assert!(size_of::<Stored>() <= TRACK_BYTES);

impl Stored {
    const CPU_BITS: u64 = CpuId::LIMIT as u64 - 1;

    fn expected_seal(self) -> u64 {
        let Self { caller, site, time, seal } = self;
        let words = [caller.addr() as u64, site, time, seal & Self::CPU_BITS];
        let checksum = words.into_iter().fold(1, |checksum, word| mix(checksum ^ word));
        checksum & !Self::CPU_BITS | seal & Self::CPU_BITS
    }
}

/// What a debug cache keeps in one object's slot.
#[derive(Clone, Copy)]
pub(crate) struct Marks<'a> {
    pub(super) cache: &'a KmemCache,
    object: NonNull<u8>,
}

impl<'a> Marks<'a> {
    pub fn of(cache: &'a KmemCache, object: Object) -> Self {
        Self { cache, object: object.as_ptr() }
    }

    pub(super) fn slot(self) -> Bytes {
        // SAFETY: the slot starts with the left red zone.
        let start = unsafe { self.object.sub(self.cache.layout.red_left_pad) };
        Bytes(NonNull::slice_from_raw_parts(start, self.cache.layout.size))
    }

    /// What `kmalloc` was asked for, where that is kept, and otherwise the object's size.
    #[doc(alias = "get_orig_size")]
    pub fn requested_size(self) -> usize {
        let Some(at) = self.cache.layout.requested_size else { return self.cache.object_size() };
        // SAFETY: the layout has an aligned word there.
        unsafe { self.object.add(at).cast::<usize>().read_volatile() }.min(self.cache.object_size())
    }

    pub(super) fn store_requested_size(self, size: usize) {
        let Some(at) = self.cache.layout.requested_size else { return };
        // SAFETY: the layout has an aligned word there, which is the allocator's.
        unsafe { self.object.add(at).cast::<usize>().write_volatile(size) };
    }

    fn track_place(self, side: Side) -> Option<NonNull<Stored>> {
        let at = self.cache.layout.tracks? + side as usize * TRACK_BYTES;
        // SAFETY: the layout has room for two tracks there.
        Some(unsafe { self.object.add(at).cast() })
    }

    pub(super) fn set_track(self, side: Side, track: Option<Track>) {
        let Some((place, track)) = self.track_place(side).zip(track) else { return };
        let Track { caller, site, cpu, time } = track;
        let stored = Stored { caller, site, time, seal: cpu.index() as u64 };
        // SAFETY: tracks are the allocator's part of the slot, and aligned to a word.
        unsafe { place.write_volatile(Stored { seal: stored.expected_seal(), ..stored }) };
    }

    /// The object's last allocation and its last free. The caller holds the node's lock and has seen
    /// that the slab is this cache's, or holds one of its objects.
    pub fn tracks(self) -> [Option<Track>; 2] {
        [Side::Alloc, Side::Free].map(|side| self.track(side))
    }

    #[doc(alias = "get_track")]
    fn track(self, side: Side) -> Option<Track> {
        // SAFETY: any bytes are a valid `Stored`, and tracks are written only under the node's lock.
        let stored = unsafe { self.track_place(side)?.read_volatile() };
        let Stored { caller, site, time, seal } = stored;

        (seal == stored.expected_seal()).then(|| Track {
            // SAFETY: no object covers these bytes, so only `set_track` writes them, or an overflow in
            // unsafe code, which spoils the checksum. The callers keep the slab this cache's.
            caller: unsafe { &*caller },
            site,
            cpu: CpuId::new((seal & Stored::CPU_BITS) as usize),
            time,
        })
    }
}
