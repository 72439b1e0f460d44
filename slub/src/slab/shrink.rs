//! Trimming a node's partial list, a batch of slabs for each masking.

#![forbid(unsafe_code)]

use super::{CacheCtx, Slab, SlabEnv, grow};
use crate::NodeId;
use crate::page::Page;

/// Slabs with up to this many free objects are sorted by a shrink.
#[doc(alias = "SHRINK_PROMOTE_MAX")]
const SORTED: usize = 32;

/// The most slabs that one critical section moves.
pub const BATCH: usize = 64;

/// Frees the empty slabs on every node's partial list, and sorts the rest.
#[doc(alias = "__kmem_cache_do_shrink")]
pub fn shrink_nodes(cache: CacheCtx<'_, impl SlabEnv>) {
    for (node, _) in cache.all_nodes().filter(|(_, node)| node.nr_partial.get() > 0) {
        discard_empty(cache, node);
        sort_partial(cache, node);
    }
}

/// The same without the sorting, which frees nothing.
pub fn discard_all_empty(cache: CacheCtx<'_, impl SlabEnv>) {
    for (node, _) in cache.all_nodes() {
        discard_empty(cache, node);
    }
}

/// Rotates a partial list once round, and frees each empty slab that comes to its head. That
/// needs no cursor, which another CPU could take off the list between two batches.
fn discard_empty(cache: CacheCtx<'_, impl SlabEnv>, node: NodeId) {
    let mut left = cache.node(node).nr_partial.get();
    while left > 0 {
        let batch = cache.env.batch();
        cache.note_lock();
        let mut node = cache.lock_node(node, &batch.marked.irq);
        left = left.min(node.lists.partial.len());
        for _ in 0..left.min(BATCH) {
            left -= 1;
            if let Some(slab) = node.partial().next().filter(|it| it.state().inuse() == 0) {
                node.remove(slab);
                drop(node);
                grow::discard(cache, slab);
                break;
            }
            node.lists.partial.rotate();
        }
    }
}

/// Moves the fullest slabs to the head of a partial list. They will then fill up, while those
/// behind them have time to empty. The order is only a hint, so this stops if a slab is taken,
/// and leaves the list to another shrink that is sorting it.
fn sort_partial(cache: CacheCtx<'_, impl SlabEnv>, node: NodeId) {
    // The last slab so far with one free object, with two, and so on.
    let mut tails: [Option<Page>; SORTED] = [None; SORTED];
    let mut walk = None;
    loop {
        let irq = cache.mask_to_lock();
        let lists = &mut *cache.lock_node(node, &irq).lists;
        if walk.is_none() {
            if core::mem::replace(&mut lists.is_sorting, true) {
                return;
            }
            lists.has_lost_slab = false;
        }
        let slabs = walk.get_or_insert_with(|| lists.partial.snapshot().iter());
        for _ in 0..BATCH {
            let next = if lists.has_lost_slab { None } else { slabs.next() };
            let Some(page) = next else {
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
