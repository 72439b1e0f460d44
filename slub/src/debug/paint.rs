//! The patterns in a debug cache's slabs: where each lies, and what it should read.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::TRACK_BYTES;
use super::bytes::Bytes;
use crate::cache::{CacheEnv, Object, Slab, Slabs};
use crate::{Area, CacheFlags, Fault};

/// Padding.
const POISON_INUSE: u8 = 0x5a;
/// A free object, but for its last byte.
const POISON_FREE: u8 = 0x6b;
const POISON_END: u8 = 0xa5;

/// Whether an object is handed out. The value is the byte in its red zones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Liveness {
    #[doc(alias = "SLUB_RED_INACTIVE")]
    Free = 0xbb,
    #[doc(alias = "SLUB_RED_ACTIVE")]
    Live = 0xcc,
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
    /// Some of an object's slot, counted from the object.
    fn part(self, object: Object, range: Range<usize>) -> Bytes {
        self.slot(object).slice(self.cache.layout.red_left_pad..usize::MAX).slice(range)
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
        liveness: Liveness,
    ) -> impl Iterator<Item = Pattern> + use<E> {
        let layout = &self.cache.layout;
        let (size, requested) = (layout.object_size, self.requested_size(object));
        let (red_zone, poison) =
            (self.cache.has(CacheFlags::RED_ZONE), self.cache.has(CacheFlags::POISON));
        let poisoned = liveness == Liveness::Free && self.poisons_objects();
        let part = |range| self.part(object, range);
        let all = [
            (
                red_zone,
                Area::LeftRedzone,
                self.slot(object).slice(0..layout.red_left_pad),
                liveness as u8,
            ),
            (red_zone, Area::RightRedzone, part(size..layout.inuse), liveness as u8),
            (
                red_zone && liveness == Liveness::Live,
                Area::KmallocRedzone,
                part(requested..size),
                liveness as u8,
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

    /// Paints the patterns that change with an object's liveness. Damage to padding stays to be found.
    #[doc(alias = "init_object")]
    pub(super) fn paint(self, object: Object, liveness: Liveness) {
        // A new object is poison too, so that reading it before writing it gives nonsense.
        if liveness == Liveness::Live && self.poisons_objects() {
            let size = if self.cache.has(CacheFlags::RED_ZONE) {
                self.requested_size(object)
            } else {
                self.cache.layout.object_size
            };
            self.part(object, 0..size).fill(POISON_FREE);
            self.part(object, size.saturating_sub(1)..size).fill(POISON_END);
        }
        self.patterns(object, liveness)
            .filter(|pattern| pattern.value != POISON_INUSE)
            .for_each(Pattern::paint);
    }

    #[doc(alias("setup_slab_debug", "setup_object_debug"))]
    pub fn paint_new_slab(self, slab: Slab) {
        if self.cache.has(CacheFlags::POISON) {
            self.whole(slab).fill(POISON_INUSE);
        }
        for object in self.objects(slab) {
            self.paint(object, Liveness::Free);
            if let Some(tracks) = self.cache.layout.tracks {
                self.part(object, tracks..tracks + 2 * TRACK_BYTES).fill(0);
            }
        }
    }

    /// Changes how much of a live object its caller may use, and guards the rest.
    #[doc(alias = "set_orig_size")]
    #[inline]
    pub fn set_requested_size(self, object: Object, size: usize) {
        if self.cache.layout.requested_size.is_none() {
            return;
        }
        if self.cache.has(CacheFlags::RED_ZONE) {
            self.part(object, size..self.requested_size(object)).fill(Liveness::Live as u8);
        }
        self.store_requested_size(object, size);
    }
}
