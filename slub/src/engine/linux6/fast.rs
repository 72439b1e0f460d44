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

use super::cpu::{CpuSlab, TID_STEP, cpus, pairs};
use crate::slab::debug::caught_double_free;
use crate::slab::{CacheCtx, Chain, Object, Slab, SlabEnv};
use crate::{CpuPair, NodeId, PairValue, Platform, Stat};

/// Takes the first object of this CPU's free list, if there is one and it is on `node`.
#[doc(alias = "__slab_alloc_node")]
#[inline(always)]
pub fn pop(cache: CacheCtx<'_, impl SlabEnv>, node: Option<NodeId>) -> Option<Object> {
    loop {
        let (attempt, cpu) = begin(cache);
        let tid = cpu.tid();
        let object = cpu.head()?;
        if node.is_some() && cpu.slab.get().map(Slab::node) != node {
            return None;
        }
        let next = cache.next(object);
        if commit(cache, attempt, tid, Some(object), next) {
            cache.count(Stat::AllocFastpath);
            return Some(object);
        }
    }
}

/// Puts `chain` on this CPU's free list, if it belongs to this CPU's slab. A caller that has
/// looked up the chain's `slab` makes that test shorter.
#[doc(alias = "do_slab_free")]
#[inline(always)]
pub fn push(cache: CacheCtx<'_, impl SlabEnv>, chain: Chain, slab: Option<Slab>) -> bool {
    loop {
        let (attempt, cpu) = begin(cache);
        let tid = cpu.tid();
        if !slab.map_or_else(|| cpu.owns(chain.head), |slab| cpu.slab.get() == Some(slab)) {
            return false;
        }
        let head = cpu.head();
        if caught_double_free(cache, chain, head) {
            return true;
        }
        cache.set_next(chain.tail, head);
        if commit(cache, attempt, tid, head, Some(chain.head)) {
            cache.count_many(Stat::FreeFastpath, chain.len);
            return true;
        }
    }
}

/// One attempt's way to its CPU's free list and `tid`.
struct Attempt<'a, P: Platform> {
    pair: CpuPair<'a, P>,
    #[cfg(target_pointer_width = "32")]
    irq: crate::platform::IrqGuard<'a, P>,
}

/// One attempt reads everything through this one reference. If it asked for its CPU again, it
/// could mix one CPU's `tid` with another's slab, and then move back in time for the swap.
#[inline]
fn begin<E: SlabEnv>(cache: CacheCtx<'_, E>) -> (Attempt<'_, E::Platform>, &CpuSlab) {
    let attempt = Attempt {
        pair: pairs(cache),
        #[cfg(target_pointer_width = "32")]
        irq: cache.env.mask(),
    };
    (attempt, cpus(cache).current(cache.env.platform()))
}

/// Changes the head from `old` to `new`, if nothing has happened since `tid` was read. By default that
/// masks interrupts for a moment. With `platform/x86_64.rs` a platform makes it one `cmpxchg16b`.
#[doc(alias = "__update_cpu_freelist_fast")]
#[inline]
fn commit<E: SlabEnv>(
    cache: CacheCtx<'_, E>,
    attempt: Attempt<'_, E::Platform>,
    tid: usize,
    old: Option<Object>,
    new: Option<Object>,
) -> bool {
    let old = PairValue { head: Object::to_head(old), tag: tid };
    let new = PairValue { head: Object::to_head(new), tag: tid.wrapping_add(TID_STEP) };
    #[cfg(target_pointer_width = "64")]
    let swapped = cache.env.platform().compare_exchange_on_cpu(attempt.pair, old, new);
    #[cfg(target_pointer_width = "32")]
    let swapped = attempt.pair.compare_exchange_under(&{ attempt.irq }, old, new);
    if !swapped {
        cache.count(Stat::CmpxchgDoubleCpuFail);
    }
    swapped
}
