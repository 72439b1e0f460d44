//! The fast paths: pop and push on this CPU's free list, with no lock and with interrupts on.
//!
//! Both read `tid`, then read what they need, then swap the list's head and `tid` together. The task
//! may be interrupted, preempted or moved between any two of those steps. Comparing the head alone
//! would suffer from the ABA problem, in which the head changes and changes back unnoticed:
//!
//! ```text
//! task 1: reads head = A, next = B
//!                                     task 2: allocates A, allocates B, frees A
//! task 1: head is still A, so head = B        <- B is handed out twice
//! ```
//!
//! With `tid`, task 2 has advanced it three times, so task 1 fails and starts again. A task that has
//! moved fails too, because its swap runs on the new CPU's pair, and `tid`s differ between CPUs.
//!
//! A `tid` of 32 bits could come round while a task is preempted. So with such words an attempt runs
//! with interrupts masked from its first read, which costs no more than masking only its swap.

#![forbid(unsafe_code)]

use super::cpu::TID_STEP;
use super::{CacheEnv, Chain, CpuSlab, Object, Slab, Slabs};
use crate::{CpuPair, NodeId, PairValue, Platform, Stat};

/// One attempt's way to its CPU's free list and `tid`.
struct Attempt<'a, P: Platform> {
    pair: CpuPair<'a, P>,
    #[cfg(target_pointer_width = "32")]
    irq: crate::platform::IrqGuard<'a, P>,
}

impl<'a, E: CacheEnv> Slabs<'a, E> {
    /// Takes the first object of this CPU's free list, if there is one and it is on `node`.
    #[doc(alias = "__slab_alloc_node")]
    pub(super) fn pop(self, node: Option<NodeId>) -> Option<Object> {
        if E::TINY {
            return None;
        }
        loop {
            let (attempt, cpu) = self.this_cpu();
            let tid = cpu.tid();
            let object = cpu.head()?;
            if node.is_some() && cpu.slab.get().map(|slab| slab.0.node()) != node {
                return None;
            }
            let next = self.next(object);
            if self.commit(attempt, tid, Some(object), next) {
                self.count(Stat::AllocFastpath);
                return Some(object);
            }
        }
    }

    /// Puts `chain` on this CPU's free list, if it belongs to this CPU's slab. A caller that has
    /// looked up the chain's `slab` makes that test shorter.
    #[doc(alias = "do_slab_free")]
    pub(super) fn push(self, chain: Chain, slab: Option<Slab>) -> bool {
        if E::TINY {
            return false;
        }
        loop {
            let (attempt, cpu) = self.this_cpu();
            let tid = cpu.tid();
            if !slab.map_or_else(|| cpu.owns(chain.head), |slab| cpu.slab.get() == Some(slab)) {
                return false;
            }
            let head = cpu.head();
            if self.caught_double_free(chain, head) {
                return true;
            }
            self.set_next(chain.tail, head);
            if self.commit(attempt, tid, head, Some(chain.head)) {
                self.count_many(Stat::FreeFastpath, chain.len);
                return true;
            }
        }
    }

    /// One attempt reads everything through this one reference. If it asked for its CPU again, it
    /// could mix one CPU's `tid` with another's slab, and then move back in time for the swap.
    fn this_cpu(self) -> (Attempt<'a, E::Platform>, &'a CpuSlab) {
        let attempt = Attempt {
            pair: self.cpu_pair(),
            #[cfg(target_pointer_width = "32")]
            irq: self.env.mask(),
        };
        (attempt, self.cpus().current(self.env.platform()))
    }

    /// Changes the head from `old` to `new`, if nothing has happened since `tid` was read.
    #[doc(alias = "__update_cpu_freelist_fast")]
    fn commit(
        self,
        attempt: Attempt<'_, E::Platform>,
        tid: usize,
        old: Option<Object>,
        new: Option<Object>,
    ) -> bool {
        let old = PairValue { head: Object::to_head(old), tag: tid };
        let new = PairValue { head: Object::to_head(new), tag: tid.wrapping_add(TID_STEP) };
        #[cfg(target_pointer_width = "64")]
        let swapped = self.env.platform().compare_exchange_on_cpu(attempt.pair, old, new);
        #[cfg(target_pointer_width = "32")]
        let swapped = attempt.pair.compare_exchange_under(&{ attempt.irq }, old, new);
        if !swapped {
            self.count(Stat::CmpxchgDoubleCpuFail);
        }
        swapped
    }
}
