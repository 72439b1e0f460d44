//! The patterns in a debug cache's slabs: where each lies, and what it should read.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::bytes::{Bytes, Marks};
use crate::record::TRACK_BYTES;
use crate::slab::{CacheCtx, Slab, SlabEnv};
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
        let Self { area, bytes, value: expected } = self;
        let mut bad = bytes.iter().filter(|&(_, byte)| byte != expected).map(|(at, _)| at);
        let start = bad.next()?;
        Some(Fault::Overwritten {
            area,
            start,
            end: bad.next_back().unwrap_or(start) + 1,
            expected,
        })
    }
}

impl Marks<'_> {
    /// Some of the slot, counted from the object.
    fn part(self, range: Range<usize>) -> Bytes {
        self.slot().slice(self.cache.layout.red_left_pad..usize::MAX).slice(range)
    }

    /// Every pattern that the object should have, in the order that Linux checks them.
    pub(super) fn patterns(self, liveness: Liveness) -> impl Iterator<Item = Pattern> + use<> {
        let (layout, red) = (&self.cache.layout, liveness as u8);
        let (size, requested) = (layout.object_size, self.requested_size());
        let red_zone = self.cache.has(CacheFlags::RED_ZONE);
        let poison = self.cache.has(CacheFlags::POISON);
        let is_guarded = red_zone && liveness == Liveness::Live;
        let is_poisoned = liveness == Liveness::Free && self.poisons_object();
        let part = |range| self.part(range);
        let all = [
            (red_zone, Area::LeftRedzone, self.slot().slice(0..layout.red_left_pad), red),
            (red_zone, Area::RightRedzone, part(size..layout.inuse), red),
            (is_guarded, Area::KmallocRedzone, part(requested..size), red),
            (poison && !red_zone, Area::AlignmentPadding, part(size..layout.inuse), POISON_INUSE),
            (is_poisoned, Area::Poison, part(0..size - 1), POISON_FREE),
            (is_poisoned, Area::EndPoison, part(size - 1..size), POISON_END),
            (poison, Area::ObjectPadding, part(layout.padding..usize::MAX), POISON_INUSE),
        ];
        all.into_iter().filter_map(|(wanted, area, bytes, value)| {
            wanted.then_some(Pattern { area, bytes, value })
        })
    }

    #[doc(alias = "__OBJECT_POISON")]
    fn poisons_object(self) -> bool {
        self.cache.has(CacheFlags::POISON) && !self.cache.preserves_objects()
    }

    /// Paints the patterns that change with the object's liveness. Damage to padding stays to be found.
    #[doc(alias = "init_object")]
    pub(super) fn paint(self, liveness: Liveness) {
        // A new object is poison too, so that reading it before writing it gives nonsense.
        if liveness == Liveness::Live && self.poisons_object() {
            let is_guarded = self.cache.has(CacheFlags::RED_ZONE);
            let size =
                if is_guarded { self.requested_size() } else { self.cache.layout.object_size };
            self.part(0..size).fill(POISON_FREE);
            self.part(size.saturating_sub(1)..size).fill(POISON_END);
        }
        let changing = self.patterns(liveness).filter(|pattern| pattern.value != POISON_INUSE);
        changing.for_each(Pattern::paint);
    }

    /// Changes how much of a live object its caller may use, and guards the rest.
    #[doc(alias = "set_orig_size")]
    pub(super) fn set_requested_size(self, size: usize) {
        if self.cache.layout.requested_size.is_some() && self.cache.has(CacheFlags::RED_ZONE) {
            self.part(size..self.requested_size()).fill(Liveness::Live as u8);
        }
        self.store_requested_size(size);
    }
}

pub(super) fn slab_padding<E: SlabEnv>(cache: CacheCtx<'_, E>, slab: Slab) -> Option<Pattern> {
    let used = slab.capacity(&cache.layout) * cache.layout.size;
    let (area, bytes) = (Area::SlabPadding, Bytes::of_slab::<E>(slab).slice(used..usize::MAX));
    cache.has(CacheFlags::POISON).then_some(Pattern { area, bytes, value: POISON_INUSE })
}

#[doc(alias("setup_slab_debug", "setup_object_debug"))]
#[cold]
pub fn paint_new_slab<E: SlabEnv>(cache: CacheCtx<'_, E>, slab: Slab) {
    if cache.has(CacheFlags::POISON) {
        Bytes::of_slab::<E>(slab).fill(POISON_INUSE);
    }
    for object in slab.objects(&cache.layout, 0) {
        let marks = Marks::of(cache.record, object);
        marks.paint(Liveness::Free);
        if let Some(tracks) = cache.layout.tracks {
            marks.part(tracks..tracks + 2 * TRACK_BYTES).fill(0);
        }
    }
}
