//! Giving back what a cache holds and does not need, a batch of slabs for each masking.

#![forbid(unsafe_code)]

use core::iter;

use super::{CacheEnv, Slab, Slabs};
use crate::page::Page;
use crate::platform::OfflineCpu;
use crate::{CpuId, NodeId, Stat};

/// Slabs with up to this many free objects are sorted by a shrink.
#[doc(alias = "SHRINK_PROMOTE_MAX")]
const SORTED: usize = 32;

/// The most slabs that one critical section moves.
const BATCH: usize = 64;

impl<E: CacheEnv> Slabs<'_, E> {
    /// Whether a flush would find anything on `cpu`.
    pub fn has_cached(self, cpu: CpuId) -> bool {
        !E::TINY && (self.cpus().of_cpu(self.env, cpu).holds_slabs() || self.holds_sheaves(cpu))
    }

    /// Sends the sheaves, the slab and a batch of the partial slabs of this CPU, or else of one that is
    /// `offline`, back to the nodes.
    #[doc(alias("flush_cpu_slab", "flush_slab", "put_partials"))]
    fn flush_batch(self, offline: Option<OfflineCpu>) {
        let batch = self.caches().batch();
        let id = offline.map_or_else(|| batch.marked.irq.cpu(), OfflineCpu::id);
        self.flush_sheaves(offline);
        let cpu = self.cpus().of_cpu(self.env, id);
        if let Some((slab, head)) = cpu.unload() {
            self.unfreeze(slab, head);
            self.count(Stat::CpuslabFlush);
        }
        // Emptying the sheaves may have added slabs, which the caller has not counted.
        let most = BATCH + 3 * self.cache.sheaf_capacity;
        self.return_to_nodes(iter::from_fn(|| cpu.partial.pop()).take(most).map(Slab));
    }

    /// Sends all that `cpu` holds back to the nodes. `run` runs each batch on that CPU.
    pub fn flush_cpu(self, cpu: CpuId, run: impl Fn(&(dyn Fn() + Sync))) {
        (0..self.batches(cpu)).for_each(|_| run(&move || self.flush_batch(None)));
    }

    /// The same from another CPU.
    #[doc(alias = "__flush_cpu_slab")]
    pub fn flush_offline(self, cpu: OfflineCpu) {
        (0..self.batches(cpu.id())).for_each(|_| self.flush_batch(Some(cpu)));
    }

    fn batches(self, cpu: CpuId) -> usize {
        self.cpus().of_cpu(self.env, cpu).partial.len() / BATCH + 1
    }

    /// Flushes each CPU that holds anything, in rising order.
    #[doc(alias = "flush_all")]
    pub fn flush(self) {
        self.empty_barns();
        for cpu in self.cpu_ids().filter(|&cpu| self.has_cached(cpu)) {
            self.flush_cpu(cpu, |batch| self.env.run_on(cpu, batch));
        }
    }

    /// Frees the empty slabs on every node's partial list, and sorts the rest.
    #[doc(alias = "__kmem_cache_do_shrink")]
    pub fn shrink_nodes(self) {
        for (node, _) in self.cache.all_nodes().filter(|(_, node)| node.nr_partial.get() > 0) {
            self.discard_empty(node);
            self.sort_partial(node);
        }
    }

    /// The same without the sorting, which frees nothing.
    pub fn discard_all_empty(self) {
        for node in 0..self.cache.nodes.len() {
            self.discard_empty(NodeId::new(node));
        }
    }

    /// Rotates a partial list once round, and frees each empty slab that comes to its head. That
    /// needs no cursor, which another CPU could take off the list between two batches.
    #[inline(never)]
    fn discard_empty(self, node: NodeId) {
        let mut left = self.cache.node(node).nr_partial.get();
        while left > 0 {
            let batch = self.caches().batch();
            self.note_lock();
            let mut node = self.lock_node(node, &batch.marked.irq);
            left = left.min(node.lists.partial.len());
            for _ in 0..left.min(BATCH) {
                left -= 1;
                if let Some(slab) = node.partial().next().filter(|it| it.state().inuse() == 0) {
                    node.remove(slab);
                    drop(node);
                    self.discard(slab);
                    break;
                }
                node.lists.partial.rotate();
            }
        }
    }

    /// Moves the fullest slabs to the head of a partial list. They will then fill up, while those
    /// behind them have time to empty. The order is only a hint, so this stops if a slab is taken,
    /// and leaves the list to another shrink that is sorting it.
    #[inline(never)]
    fn sort_partial(self, node: NodeId) {
        // The last slab so far with one free object, with two, and so on.
        let mut tails: [Option<Page>; SORTED] = [None; SORTED];
        let mut walk = None;
        loop {
            let irq = self.mask_to_lock();
            let lists = &mut *self.lock_node(node, &irq).lists;
            if walk.is_none() {
                if core::mem::replace(&mut lists.is_sorting, true) {
                    return;
                }
                lists.has_lost_slab = false;
            }
            let slabs = walk.get_or_insert_with(|| lists.partial.snapshot().iter());
            for _ in 0..BATCH {
                let Some(page) = (!lists.has_lost_slab).then(|| slabs.next()).flatten() else {
                    lists.is_sorting = false;
                    return;
                };
                let state = Slab(page).state();
                let rank = state.objects().wrapping_sub(state.inuse() + 1);
                if rank < SORTED {
                    let before = tails[..rank].iter().rev().find_map(|&tail| tail);
                    if before != Some(page) {
                        lists.partial.move_behind(before, page);
                    }
                    tails[rank].get_or_insert(page);
                }
            }
        }
    }
}
