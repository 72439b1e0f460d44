//! The free slow path, and the ways in which slabs travel back from a CPU to their node.

#![forbid(unsafe_code)]

use super::{CacheEnv, Chain, Object, Slab, SlabState, Slabs};
use crate::compat::cold_path;
use crate::debug::report_pointer;
use crate::page::{PageList, Role};
use crate::platform::IrqGuard;
use crate::{Fault, Stat};

impl<E: CacheEnv> Slabs<'_, E> {
    /// Frees to a slab that is not this CPU's. Only a free that empties the slab takes a lock.
    #[doc(alias = "__slab_free")]
    pub(super) fn free_to_slab(self, slab: Slab, chain: Chain) {
        self.count(Stat::FreeSlowpath);
        loop {
            let old = slab.state();
            if old.free.is_some() {
                if self.caught_double_free(chain, old.free) {
                    return;
                }
                if old.inuse() == chain.len && !old.is_frozen() {
                    cold_path();
                    return self.free_last(slab, chain.head, chain.tail, chain.len);
                }
            }
            if self.update(slab, old, self.splice(old, chain)) {
                return self.after_slab_free(slab, old);
            }
        }
    }

    /// Links `chain` in front of the free list of `old`, and gives the state in which it is freed.
    fn splice(self, old: SlabState, chain: Chain) -> SlabState {
        self.set_next(chain.tail, old.free);
        old.after_free(chain.head, chain.len)
    }

    /// After a free to a slab whose state was `old`: one that was full and nobody's is now ours.
    fn after_slab_free(self, slab: Slab, old: SlabState) {
        if old.is_frozen() {
            self.count(Stat::FreeFrozen);
        } else if old.free.is_none() {
            self.add_cpu_partial(slab);
        }
    }

    /// The free that will likely empty a partial slab, which is discarded if its node can spare it.
    ///
    /// Once the swap is done we hold no object of the slab, so whoever has it could free it under
    /// us. Hence the lock and the look at the list come first.
    #[inline(never)]
    fn free_last(self, slab: Slab, head: Object, tail: Object, len: usize) {
        let (irq, node_id) = (self.mask_to_lock(), slab.0.node());
        let mut node = self.lock_node(node_id, &irq);
        let on_node_list = slab.0.is(Role::NodePartial);
        let (mut old, mut failed) = (slab.state(), 0);
        while !self.swap_state(slab, old, self.splice(old, Chain { head, tail, len })) {
            (old, failed) = (slab.state(), failed + 1);
        }
        let is_spare = on_node_list && old.inuse() == len && self.can_spare_a_slab(node_id);
        if is_spare {
            node.remove(slab);
        }
        drop(node);
        drop(irq);
        self.count_swaps(failed);
        if is_spare {
            self.count(Stat::FreeRemovePartial);
            self.count(Stat::FreeSlab);
            self.discard(slab);
        } else {
            self.after_slab_free(slab, old);
        }
    }

    /// Keeps a slab that has just stopped being full.
    #[doc(alias = "put_cpu_partial")]
    #[inline(never)]
    fn add_cpu_partial(self, slab: Slab) {
        let irq = self.env.mask();
        let partial = &self.cpus().local(&irq).partial;
        if partial.len() >= self.cache.cpu_partial_slabs() {
            return self.restart_cpu_partial(irq, slab);
        }
        partial.push(slab.0);
        drop(irq);
        self.count(Stat::CpuPartialFree);
    }

    /// Sends this CPU's full partial list to the nodes, and starts a new one with `slab`.
    #[inline(never)]
    fn restart_cpu_partial(self, irq: IrqGuard<'_, E::Platform>, slab: Slab) {
        let partial = &self.cpus().local(&irq).partial;
        let (drained, overflow) = (partial.len() > 0, partial.take_all());
        partial.push(slab.0);
        drop(irq);
        self.return_to_nodes(overflow.map(Slab));
        self.count_many(Stat::CpuPartialDrain, drained.into());
        self.count(Stat::CpuPartialFree);
    }

    /// Moves a CPU's partial slabs to their nodes, taking a lock once for each run of one node's.
    #[doc(alias = "__put_partials")]
    pub(super) fn return_to_nodes(self, slabs: impl Iterator<Item = Slab>) {
        let (mut slabs, mut spare) = (slabs.peekable(), PageList::new());
        while let Some(node_id) = slabs.peek().map(|slab| slab.0.node()) {
            let (irq, mut added) = (self.mask_to_lock(), 0);
            let mut node = self.lock_node(node_id, &irq);
            while let Some(slab) = slabs.next_if(|slab| slab.0.node() == node_id) {
                if slab.state().inuse() == 0 && self.can_spare_a_slab(node_id) {
                    spare.push_front(slab.0);
                } else {
                    node.add_to_tail(slab);
                    added += 1;
                }
            }
            drop(node);
            drop(irq);
            self.count_many(Stat::FreeAddPartial, added);
        }
        spare.iter().for_each(|page| self.discard_deactivated(Slab(page)));
    }

    /// Gives a frozen slab back the free objects that its CPU had, and finds it a place.
    #[doc(alias = "deactivate_slab")]
    #[inline(never)]
    pub(super) fn unfreeze(self, slab: Slab, head: Option<Object>) {
        let has_remote_frees = slab.state().free.is_some();
        if has_remote_frees {
            self.count(Stat::DeactivateRemoteFrees);
        }
        let (chain, node_id) = (head.and_then(|head| self.chain_from(slab, head)), slab.0.node());
        let state = loop {
            let old = slab.state();
            let new = chain.map_or(old, |chain| self.splice(old, chain));
            if self.update(slab, old, new.frozen(false)) {
                break new;
            }
        };

        if state.inuse() == 0 && self.can_spare_a_slab(node_id) {
            self.discard_deactivated(slab);
        } else if state.free.is_none() {
            self.count(Stat::DeactivateFull);
        } else if has_remote_frees {
            // Others are freeing to it, so it may well become empty.
            self.lock_node(node_id, &self.mask_to_lock()).add_to_tail(slab);
            self.count(Stat::DeactivateToTail);
        } else {
            self.lock_node(node_id, &self.mask_to_lock()).add_to_head(slab);
            self.count(Stat::DeactivateToHead);
        }
    }

    /// Walks a CPU's free list to its end. One that has none within the slab is reported, and its
    /// objects count as in use from then on. A double free makes it a ring.
    #[doc(alias = "freelist_corrupted")]
    fn chain_from(self, slab: Slab, head: Object) -> Option<Chain> {
        let (mut chain, holds, most) = (Chain::of(head), self.holds(slab), slab.state().inuse());
        while chain.len <= most && holds(chain.tail) {
            let Some(tail) = self.next(chain.tail) else { return Some(chain) };
            chain = Chain { head, tail, len: chain.len + 1 };
        }
        report_pointer(self.env, Fault::FreeChainCorrupt, Some(self.cache), head.as_ptr(), None);
        None
    }

    fn discard_deactivated(self, slab: Slab) {
        self.count(Stat::DeactivateEmpty);
        self.count(Stat::FreeSlab);
        self.discard(slab);
    }
}
