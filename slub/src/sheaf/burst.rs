//! What a CPU has lately taken from the slabs, which says what it is likely to do next.
//!
//! A cache that keeps growing gets more slabs in each refill, and a quiet one wastes none.
//!
//! A CPU that frees a long burst of its own objects sends them straight back to their slabs. A barn
//! would overflow at once, and meanwhile pass arrays and half-used slabs to other CPUs, with which
//! this one would then share their cache lines.

#![forbid(unsafe_code)]

use super::array::LIMIT;
use super::barn::MOST_ROOM;
use crate::sync::HalfWord;

/// A burst of more sheaves than this is long: a barn could keep a quarter of it at most.
const LONG: usize = 4 * MOST_ROOM;

/// Set if a flush came last.
const DRAINING: usize = 1 << 31;

static_assertions::const_assert!(DRAINING > LONG * LIMIT);

/// The objects of the latest refills that had no flush between them, less those flushed since. All zeros
/// is no burst.
pub(super) struct Burst(HalfWord);

impl Burst {
    /// How many objects have been refilled since the last flush.
    #[inline]
    pub fn growth(&self) -> usize {
        Some(self.0.get()).filter(|objects| objects & DRAINING == 0).unwrap_or(0)
    }

    #[inline]
    pub fn note_refill(&self, objects: usize) {
        self.0.set((self.growth() + objects).min(DRAINING - 1));
    }

    /// Whether sheaves of `capacity` that overflow should go past the barn: the burst is long, or was
    /// when it began to drain. `DRAINING` is above any limit, so one comparison tests both.
    #[inline]
    pub fn skips_barn(&self, capacity: usize) -> bool {
        self.0.get() > LONG * capacity
    }

    /// Notes a flush from sheaves of `capacity`. That ends a short burst, and the last of a long one.
    #[inline]
    pub fn note_flush(&self, objects: usize, capacity: usize) {
        let left = (self.0.get() & !DRAINING).saturating_sub(objects);
        self.0.set(if left > 0 && self.skips_barn(capacity) { left | DRAINING } else { 0 });
    }

    pub fn end(&self) {
        self.0.set(0);
    }
}
