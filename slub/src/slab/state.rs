//! A slab's free list and counters, as one value.

#![forbid(unsafe_code)]

use super::Object;
use crate::PairValue;
use crate::record::MAX_OBJECTS;

/// A slab's free list and counters, which change together.
///
/// ```text
/// counters:  | frozen: 1 | objects: 15 | locked: 1 | inuse: 15 |
/// ```
#[derive(Clone, Copy)]
pub(crate) struct SlabState {
    #[doc(alias = "freelist")]
    pub free: Option<Object>,
    pub(super) counters: u32,
}

impl SlabState {
    const FROZEN: u32 = 1 << 31;
    /// Set only in memory, and only on a machine without a double-width compare-and-swap.
    pub(super) const LOCKED: usize = 1 << 15;

    #[inline]
    pub fn new(free: Option<Object>, inuse: usize, objects: usize) -> Self {
        Self { free, counters: (objects << 16 | inuse) as u32 }
    }

    /// The objects that are not on this free list. Those on a CPU's free list count as in use.
    #[inline]
    pub fn inuse(self) -> usize {
        usize::from(self.counters as u16)
    }

    #[inline]
    pub fn objects(self) -> usize {
        (self.counters >> 16) as usize & MAX_OBJECTS
    }

    /// Whether it is a CPU's slab, which nobody else may put on a list.
    #[inline]
    pub fn is_frozen(self) -> bool {
        self.counters & Self::FROZEN != 0
    }

    #[inline]
    pub fn frozen(self, frozen: bool) -> Self {
        Self {
            counters: self.counters & !Self::FROZEN | if frozen { Self::FROZEN } else { 0 },
            ..self
        }
    }

    /// The state once `count` objects, from `head` on, have been put in front of the free list.
    #[inline]
    pub fn after_free(self, head: Object, count: usize) -> Self {
        // A state whose halves were read at different times may wrap, but will never be stored.
        Self { free: Some(head), counters: self.counters.wrapping_sub(count as u32) }
    }

    /// The state once the first `count` free objects have been taken, with `next` behind them.
    #[inline]
    pub fn after_alloc(self, next: Option<Object>, count: usize) -> Self {
        Self { free: next, counters: self.counters.wrapping_add(count as u32) }
    }

    /// The state once the whole free list has been taken, not frozen.
    #[inline]
    pub fn all_taken(self) -> Self {
        Self::new(None, self.objects(), self.objects())
    }

    #[inline]
    pub(super) fn pair(self) -> PairValue {
        PairValue { head: Object::to_head(self.free), tag: self.counters as usize }
    }
}
