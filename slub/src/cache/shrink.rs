//! Giving back what a cache holds and does not need.

use super::{Slab, Slabs};
use crate::page::PageList;
use crate::{CpuId, Hooks, NodeId, Platform, Stat};

/// Slabs with up to this many free objects are sorted by a shrink.
#[doc(alias = "SHRINK_PROMOTE_MAX")]
const SORTED: usize = 32;

impl<P: Platform, H: Hooks> Slabs<'_, P, H> {
    /// Whether [`flush_this_cpu`](Self::flush_this_cpu) would find anything on `cpu`.
    pub fn has_cached(self, cpu: CpuId) -> bool {
        self.heap.copy_of(self.cache.cpus, cpu).holds_slabs() || self.holds_sheaves(cpu)
    }

    /// Sends all that this CPU holds back to the nodes.
    #[doc(alias("flush_cpu_slab", "flush_slab", "put_partials"))]
    pub fn flush_this_cpu(self) {
        let pinned = self.heap.pin();
        self.flush_sheaves(&pinned);
        let cpu = self.cache.cpus.pinned(&pinned);
        if self.deactivate(cpu) {
            self.count(Stat::CpuslabFlush);
        }
        self.return_to_nodes(cpu.partial.take_all().map(Slab));
    }

    /// Flushes each CPU that holds anything, in rising order. The caller holds `maintenance`.
    #[doc(alias = "flush_all")]
    pub fn flush(self) {
        self.empty_barns();
        for cpu in self.heap.cpu_ids().filter(|&cpu| self.has_cached(cpu)) {
            self.heap.platform.run_on(cpu, &move || self.flush_this_cpu());
        }
    }

    /// Frees the empty slabs on every node's partial list. The caller holds `maintenance`.
    #[doc(alias = "__kmem_cache_do_shrink")]
    pub fn shrink_nodes(self) {
        for (node, _) in self.cache.all_nodes().filter(|(_, node)| node.nr_partial.get() > 0) {
            self.sort_partial(node).iter().for_each(|page| self.discard(Slab(page)));
        }
    }

    /// Takes the empty slabs off a partial list, and moves the fullest to its head. They will then
    /// fill up, while those behind them have time to empty.
    fn sort_partial(self, node: NodeId) -> PageList {
        let pinned = self.heap.pin();
        let mut node = self.lock_node(node, &pinned);
        let mut empty = PageList::new();
        let mut by_free = [const { PageList::new() }; SORTED];
        for slab in node.partial() {
            let state = slab.state();
            if state.inuse() == 0 {
                node.remove(slab);
                empty.push_front(slab.0);
            } else if let Some(list) =
                by_free.get_mut(state.objects().wrapping_sub(state.inuse() + 1))
            {
                node.lists.partial.remove(slab.0);
                list.push_front(slab.0);
            }
        }
        by_free.into_iter().rev().for_each(|list| node.lists.partial.prepend(list));
        empty
    }

    /// Whether the cache has no slab at all.
    #[doc(alias = "__kmem_cache_empty")]
    pub fn is_empty(self) -> bool {
        self.cache.all_nodes().all(|(_, node)| node.nr_slabs.get() == 0)
    }
}
