//! The free slow path, and the ways in which slabs travel back from a CPU to their node.

#![forbid(unsafe_code)]
#![allow(clippy::incompatible_msrv, reason = "an older compiler gets another `cold_path`")]

use super::{CacheEnv, Chain, CpuSlab, Object, Slab, SlabState, Slabs};
use crate::Stat;
use crate::compat::cold_path;
use crate::page::{PageList, Role};
use crate::platform::{CriticalSection, IrqGuard};

impl<E: CacheEnv> Slabs<'_, E> {
    /// Frees to a slab that is not this CPU's. Only a free that empties the slab takes a lock.
    #[doc(alias = "__slab_free")]
    #[cfg_attr(not(slub_compact), inline(always))]
    pub(super) fn free_to_slab(self, slab: Slab, chain: Chain) {
        self.count(Stat::FreeSlowpath);
        loop {
            let old = slab.state();
            if self.caught_double_free(chain, old.free) {
                return;
            }
            if old.inuse() == chain.len && !old.is_frozen() {
                cold_path();
                if old.free.is_some() {
                    return self.free_last(slab, chain.head, chain.tail, chain.len);
                }
            }
            if self.splice(slab, old, chain) {
                return self.after_slab_free(slab, old);
            }
        }
    }

    /// Puts `chain` in front of the slab's free list, unless its state is no longer `old`.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn splice(self, slab: Slab, old: SlabState, chain: Chain) -> bool {
        self.set_next(chain.tail, old.free);
        self.update(slab, old, old.after_free(chain.head, chain.len))
    }

    /// After a free to a slab whose state was `old`: one that was full and nobody's is now ours.
    #[cfg_attr(not(slub_compact), inline(always))]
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
        let (irq, node_id) = (self.env.enter_critical(), slab.0.node());
        let mut node = self.lock_node(node_id, &irq);
        let on_node_list = slab.0.is(Role::NodePartial);
        let old = loop {
            let old = slab.state();
            if self.splice(slab, old, Chain { head, tail, len }) {
                break old;
            }
        };
        if on_node_list && old.inuse() == len && self.can_spare_a_slab(node_id) {
            node.remove(slab);
            drop(node);
            self.count(Stat::FreeRemovePartial);
            self.count(Stat::FreeSlab);
            self.discard(&irq, slab);
        } else {
            drop(node);
            self.after_slab_free(slab, old);
        }
    }

    /// Keeps a slab that has just stopped being full.
    #[doc(alias = "put_cpu_partial")]
    #[inline(never)]
    fn add_cpu_partial(self, slab: Slab) {
        let irq = self.env.enter_critical();
        let partial = &self.cpus().local(&irq).partial;
        if partial.len() >= self.cache.cpu_partial_slabs() {
            return self.restart_cpu_partial(irq, slab);
        }
        partial.push(slab.0);
        self.count(Stat::CpuPartialFree);
    }

    /// Sends this CPU's full partial list to the nodes, and starts a new one with `slab`.
    #[inline(never)]
    fn restart_cpu_partial(self, irq: CriticalSection<'_, E>, slab: Slab) {
        let partial = &self.cpus().local(&irq).partial;
        let (drained, overflow) = (partial.len() > 0, partial.take_all());
        partial.push(slab.0);
        self.return_to_nodes(overflow.map(Slab));
        self.count_many(Stat::CpuPartialDrain, drained.into());
        self.count(Stat::CpuPartialFree);
    }

    /// Moves a CPU's partial slabs to their nodes, taking a lock once for each run of one node's.
    #[doc(alias = "__put_partials")]
    pub(super) fn return_to_nodes(self, slabs: impl Iterator<Item = Slab>) {
        let irq = self.env.enter_critical();
        let (mut slabs, mut spare) = (slabs.peekable(), PageList::new());
        while let Some(node_id) = slabs.peek().map(|slab| slab.0.node()) {
            let mut node = self.lock_node(node_id, &irq);
            while let Some(slab) = slabs.next_if(|slab| slab.0.node() == node_id) {
                if slab.state().inuse() == 0 && self.can_spare_a_slab(node_id) {
                    spare.push_front(slab.0);
                } else {
                    node.add_to_tail(slab);
                    self.count(Stat::FreeAddPartial);
                }
            }
        }
        spare.iter().for_each(|page| self.discard_deactivated(&irq, Slab(page)));
    }

    /// Takes away this CPU's slab, and says whether it had one.
    #[cfg_attr(not(slub_compact), inline(always))]
    pub(super) fn deactivate(self, cpu: &CpuSlab) -> bool {
        cpu.unload().map(|(slab, head)| self.unfreeze(slab, head)).is_some()
    }

    /// Gives a frozen slab back the free objects that its CPU had, and finds it a place.
    #[doc(alias = "deactivate_slab")]
    #[inline(never)]
    pub(super) fn unfreeze(self, slab: Slab, head: Option<Object>) {
        let has_remote_frees = slab.state().free.is_some();
        if has_remote_frees {
            self.count(Stat::DeactivateRemoteFrees);
        }
        let (len, tail) =
            self.follow(head).fold((0, None), |(len, _), object| (len + 1, Some(object)));
        let node_id = slab.0.node();
        let state = loop {
            let old = slab.state();
            let new = head.zip(tail).map_or(old, |(head, tail)| {
                self.set_next(tail, old.free);
                old.after_free(head, len)
            });
            if self.update(slab, old, new.frozen(false)) {
                break new;
            }
        };

        if state.inuse() == 0 && self.can_spare_a_slab(node_id) {
            self.discard_deactivated(&self.env.enter_critical(), slab);
        } else if state.free.is_none() {
            self.count(Stat::DeactivateFull);
        } else if has_remote_frees {
            // Others are freeing to it, so it may well become empty.
            self.lock_node(node_id, &self.env.enter_critical()).add_to_tail(slab);
            self.count(Stat::DeactivateToTail);
        } else {
            self.lock_node(node_id, &self.env.enter_critical()).add_to_head(slab);
            self.count(Stat::DeactivateToHead);
        }
    }

    fn discard_deactivated(self, irq: &IrqGuard<'_, E::Platform>, slab: Slab) {
        self.count(Stat::DeactivateEmpty);
        self.count(Stat::FreeSlab);
        self.discard(irq, slab);
    }
}
