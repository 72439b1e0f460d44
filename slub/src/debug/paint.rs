//! The patterns in a debug cache's slabs: where each lies, and what it should read.

use core::ops::Range;
use core::ptr::NonNull;

use super::TRACK_BYTES;
use crate::cache::{CacheEnv, Object, Slab, Slabs, WORD};
use crate::{Area, CacheFlags, Fault};

/// Padding.
const POISON_INUSE: u8 = 0x5a;
/// A free object, but for its last byte.
const POISON_FREE: u8 = 0x6b;
const POISON_END: u8 = 0xa5;

/// Whether an object is handed out. The value is the byte in its red zones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Life {
    #[doc(alias = "SLUB_RED_INACTIVE")]
    Free = 0xbb,
    #[doc(alias = "SLUB_RED_ACTIVE")]
    Live = 0xcc,
}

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

    /// Each byte, with its address.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = (usize, u8)> + Clone {
        // SAFETY: the byte is within a slab.
        let byte = move |index| unsafe { self.0.cast::<u8>().add(index).read_volatile() };
        (0..self.len()).map(move |index| (self.addr() + index, byte(index)))
    }

    /// Whether every byte is `value`. It reads words where it can.
    fn is_all(self, value: u8) -> bool {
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

/// What some bytes should all be.
#[derive(Clone, Copy)]
pub(super) struct Pattern {
    area: Area,
    pub bytes: Bytes,
    value: u8,
}

impl Pattern {
    pub fn paint(self) {
        self.bytes.fill(self.value);
    }

    #[doc(alias = "check_bytes_and_report")]
    pub fn damage(self) -> Option<Fault> {
        if self.bytes.is_all(self.value) {
            return None;
        }
        let mut bad =
            self.bytes.iter().filter(|&(_, byte)| byte != self.value).map(|(address, _)| address);
        let start = bad.next()?;
        Some(Fault::Overwritten {
            area: self.area,
            start,
            end: bad.next_back().unwrap_or(start) + 1,
            expected: self.value,
        })
    }
}

impl<E: CacheEnv> Slabs<'_, E> {
    /// An object's whole slot.
    pub(super) fn slot(self, object: Object) -> Bytes {
        // SAFETY: the slot starts with the left red zone.
        let start = unsafe { object.as_ptr().sub(self.cache.layout.red_left_pad) };
        Bytes(NonNull::slice_from_raw_parts(start, self.cache.layout.size))
    }

    /// Some of an object's slot, counted from the object.
    fn part(self, object: Object, range: Range<usize>) -> Bytes {
        self.slot(object).slice(self.cache.layout.red_left_pad..usize::MAX).slice(range)
    }

    fn whole(self, slab: Slab) -> Bytes {
        Bytes(NonNull::slice_from_raw_parts(slab.0.address(), self.slab_bytes(slab)))
    }

    pub(super) fn slab_padding(self, slab: Slab) -> Option<Pattern> {
        let bytes =
            self.whole(slab).slice(self.capacity(slab) * self.cache.layout.size..usize::MAX);
        self.cache.has(CacheFlags::POISON).then_some(Pattern {
            area: Area::SlabPadding,
            bytes,
            value: POISON_INUSE,
        })
    }

    /// Every pattern that an object should have, in the order that Linux checks them.
    pub(super) fn patterns(
        self,
        object: Object,
        life: Life,
    ) -> impl Iterator<Item = Pattern> + use<E> {
        let layout = &self.cache.layout;
        let (size, requested) = (layout.object_size, self.requested_size(object));
        let (red_zone, poison) =
            (self.cache.has(CacheFlags::RED_ZONE), self.cache.has(CacheFlags::POISON));
        let poisoned = life == Life::Free && self.poisons_objects();
        let part = |range| self.part(object, range);
        let all = [
            (
                red_zone,
                Area::LeftRedzone,
                self.slot(object).slice(0..layout.red_left_pad),
                life as u8,
            ),
            (red_zone, Area::RightRedzone, part(size..layout.inuse), life as u8),
            (
                red_zone && life == Life::Live,
                Area::KmallocRedzone,
                part(requested..size),
                life as u8,
            ),
            (poison && !red_zone, Area::AlignmentPadding, part(size..layout.inuse), POISON_INUSE),
            (poisoned, Area::Poison, part(0..size - 1), POISON_FREE),
            (poisoned, Area::EndPoison, part(size - 1..size), POISON_END),
            (poison, Area::ObjectPadding, part(layout.padding..usize::MAX), POISON_INUSE),
        ];
        all.into_iter().filter_map(|(wanted, area, bytes, value)| {
            wanted.then_some(Pattern { area, bytes, value })
        })
    }

    #[doc(alias = "__OBJECT_POISON")]
    fn poisons_objects(self) -> bool {
        self.cache.has(CacheFlags::POISON) && !self.cache.preserves_objects()
    }

    /// Paints the patterns that change with an object's life. Damage to padding stays to be found.
    #[doc(alias = "init_object")]
    pub(super) fn paint(self, object: Object, life: Life) {
        // A new object is poison too, so that reading it before writing it gives nonsense.
        if life == Life::Live && self.poisons_objects() {
            let size = if self.cache.has(CacheFlags::RED_ZONE) {
                self.requested_size(object)
            } else {
                self.cache.layout.object_size
            };
            self.part(object, 0..size).fill(POISON_FREE);
            self.part(object, size.saturating_sub(1)..size).fill(POISON_END);
        }
        self.patterns(object, life)
            .filter(|pattern| pattern.value != POISON_INUSE)
            .for_each(Pattern::paint);
    }

    #[doc(alias("setup_slab_debug", "setup_object_debug"))]
    pub fn paint_new_slab(self, slab: Slab) {
        if self.cache.has(CacheFlags::POISON) {
            self.whole(slab).fill(POISON_INUSE);
        }
        for object in self.objects(slab) {
            self.paint(object, Life::Free);
            if let Some(tracks) = self.cache.layout.tracks {
                self.part(object, tracks..tracks + 2 * TRACK_BYTES).fill(0);
            }
        }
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

    /// Changes how much of a live object its caller may use, and guards the rest.
    #[doc(alias = "set_orig_size")]
    #[inline]
    pub fn set_requested_size(self, object: Object, size: usize) {
        let Some(at) = self.cache.layout.requested_size else { return };
        if self.cache.has(CacheFlags::RED_ZONE) {
            self.part(object, size..self.requested_size(object)).fill(Life::Live as u8);
        }
        // SAFETY: the layout has an aligned word there, which is the allocator's.
        unsafe { object.as_ptr().add(at).cast::<usize>().write_volatile(size) };
    }
}
