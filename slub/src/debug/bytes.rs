//! Reads and writes of what a debug cache keeps in its slabs: patterns, requested sizes and tracks.

#![allow(unsafe_code)]

use core::ops::Range;
use core::panic::Location;
use core::ptr::NonNull;

use super::track::Side;
use super::{TRACK_BYTES, Track};
use crate::CpuId;
use crate::cache::{CacheEnv, Object, Slab, Slabs, WORD};
use crate::random::mix;

/// Bytes of a slab. A buggy program may be writing them, so they are never borrowed as a slice.
#[derive(Clone, Copy, Debug)]
pub(super) struct Bytes(NonNull<[u8]>);

impl Bytes {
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
        // SAFETY: the byte is within a slab.
        let byte = move |index| unsafe { self.0.cast::<u8>().add(index).read_volatile() };
        (0..self.len()).map(move |index| (self.addr() + index, byte(index)))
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

impl<E: CacheEnv> Slabs<'_, E> {
    /// An object's whole slot.
    pub(super) fn slot(self, object: Object) -> Bytes {
        // SAFETY: the slot starts with the left red zone.
        let start = unsafe { object.as_ptr().sub(self.cache.layout.red_left_pad) };
        Bytes(NonNull::slice_from_raw_parts(start, self.cache.layout.size))
    }

    pub(super) fn whole(self, slab: Slab) -> Bytes {
        Bytes(NonNull::slice_from_raw_parts(slab.0.address(), self.slab_bytes(slab)))
    }

    /// What `kmalloc` was asked for, where that is kept, and otherwise the object's size.
    #[doc(alias = "get_orig_size")]
    #[inline]
    pub fn requested_size(self, object: Object) -> usize {
        // SAFETY: the layout has an aligned word there.
        let kept = self
            .cache
            .layout
            .requested_size
            .map(|at| unsafe { object.as_ptr().add(at).cast::<usize>().read_volatile() });
        kept.unwrap_or(usize::MAX).min(self.cache.object_size())
    }

    #[inline]
    pub(super) fn store_requested_size(self, object: Object, size: usize) {
        let Some(at) = self.cache.layout.requested_size else { return };
        // SAFETY: the layout has an aligned word there, which is the allocator's.
        unsafe { object.as_ptr().add(at).cast::<usize>().write_volatile(size) };
    }

    fn track_place(self, object: Object, side: Side) -> Option<NonNull<Stored>> {
        // SAFETY: the layout has room for two tracks there.
        self.cache
            .layout
            .tracks
            .map(|at| unsafe { object.as_ptr().add(at + side as usize * TRACK_BYTES).cast() })
    }

    #[doc(alias = "set_track")]
    pub(super) fn record(self, object: Object, side: Side, track: Track) {
        let Some(place) = self.track_place(object, side) else { return };
        let Track { caller, site, cpu, time } = track;
        let stored = Stored { caller, site, time, seal: cpu.index() as u64 };
        // SAFETY: tracks are the allocator's part of the slot, and aligned to a word.
        unsafe { place.write_volatile(Stored { seal: stored.expected_seal(), ..stored }) };
    }

    #[doc(alias = "get_track")]
    pub(super) fn track(self, object: Object, side: Side) -> Option<Track> {
        // SAFETY: any bytes are a valid `Stored`, and tracks are written only under the node's lock.
        let stored = unsafe { self.track_place(object, side)?.read_volatile() };
        let Stored { caller, site, time, seal } = stored;

        (seal == stored.expected_seal()).then(|| Track {
            // SAFETY: no object covers these bytes, so only `record` writes them, or an overflow in
            // unsafe code, which spoils the checksum. The callers keep the slab this cache's.
            caller: unsafe { &*caller },
            site,
            cpu: CpuId::new((seal & Stored::CPU_BITS) as usize),
            time,
        })
    }
}
