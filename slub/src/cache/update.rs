//! Changing a slab's free list and counters together, while other CPUs may be doing the same.
//!
//! That is one double-width compare-and-swap. A machine without one, such as RISC-V, locks the slab
//! by a spare bit of its counters, as Linux does by a page flag. So slabs never share a lock.

#![forbid(unsafe_code)]

use super::{CacheEnv, Object, Slab, SlabState, Slabs};
use crate::platform::Backoff;
use crate::sync::Pair;
use crate::{PairValue, Stat};

impl<E: CacheEnv> Slabs<'_, E> {
    /// Replaces `old` by `new`, unless another CPU has changed the slab since `old` was read.
    #[doc(alias = "slab_update_freelist")]
    pub(super) fn update(self, slab: Slab, old: SlabState, new: SlabState) -> bool {
        let swapped = self.swap_state(slab, old, new);
        self.note_locked_instruction();
        if !swapped {
            self.count(Stat::CmpxchgDoubleFail);
        }
        swapped
    }

    /// The same in a critical section, whose caller [counts](Self::count_swaps) its tries afterwards.
    pub(super) fn swap_state(self, slab: Slab, old: SlabState, new: SlabState) -> bool {
        if Pair::can_swap() {
            slab.0.pair.compare_exchange(old.pair(), new.pair())
        } else {
            self.update_locked(&slab.0.pair, old.pair(), new.pair())
        }
    }

    /// Counts one swap that succeeded, and those that `failed` before it.
    pub(super) fn count_swaps(self, failed: usize) {
        for _ in 0..failed + 1 {
            self.note_locked_instruction();
        }
        self.count_many(Stat::CmpxchgDoubleFail, failed);
    }

    /// Taking the lock compares the counters, and the store of the counters releases it.
    #[doc(alias("__update_freelist_slow", "slab_lock"))]
    #[inline]
    fn update_locked(self, pair: &Pair, old: PairValue, new: PairValue) -> bool {
        let _irq = self.env.mask();
        if !pair.tag.compare_exchange(old.tag, old.tag | SlabState::LOCKED) {
            let mut backoff = Backoff::new();
            while pair.tag.get_without_step() & SlabState::LOCKED != 0 {
                backoff.wait(self.env.platform());
            }
            return false;
        }
        let unchanged = pair.head() == old.head;
        if unchanged {
            pair.set(new);
        } else {
            pair.tag.set(old.tag);
        }
        unchanged
    }

    /// Takes the slab's whole free list for this CPU. The slab ends up frozen if there was one, and
    /// otherwise full and nobody's. It also says how many swaps failed.
    #[doc(alias("get_freelist", "freeze_slab"))]
    pub(super) fn take_free_list(self, slab: Slab) -> (Option<Object>, usize) {
        let mut failed = 0;
        loop {
            let old = slab.state();
            match old.free {
                Some(head) if self.swap_state(slab, old, old.emptied().frozen(true)) => {
                    return (Some(head), failed);
                }
                None if self.swap_state(slab, old, old.frozen(false)) => return (None, failed),
                _ => failed += 1,
            }
        }
    }
}
