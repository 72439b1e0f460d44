//! An object that is freed twice in a row is caught without any debugging, on every path.

use std::collections::HashSet;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use lab::host::{Host, HostHeap};
use lab::observer::Observed;
use slub::{CacheFlags, CacheSpec, CpuId, Fault, Gfp, NodeId, RawCache};

use crate::{heap, heap_with, kfree_all, unmerged};

type Cache<'h> = RawCache<'h, Host, Observed>;

fn free(cache: &Cache<'_>, objects: &[NonNull<u8>]) {
    // SAFETY: where this is a bug, the heap is to catch it.
    objects.iter().for_each(|&object| unsafe { cache.free(object) });
}

fn free_bulk<const N: usize>(cache: &Cache<'_>, mut objects: [NonNull<u8>; N]) {
    // SAFETY: as above.
    unsafe { cache.free_bulk(&mut objects) };
}

fn kinds() -> [CacheSpec<'static>; 3] {
    [unmerged(64), unmerged(64).sheaves(4), unmerged(64).flags(CacheFlags::STORE_USER)]
}

#[track_caller]
fn assert_caught_and_sound(heap: &HostHeap, cache: &Cache<'_>) {
    let faults = heap.hooks().take_bugs().faults;
    assert!(!faults.is_empty() && faults.iter().all(|&it| it == Fault::AlreadyFree), "{faults:?}");
    heap.check().unwrap();
    let objects: HashSet<_> = (0..300).map(|_| cache.alloc(Gfp::KERNEL).unwrap()).collect();
    assert_eq!(objects.len(), 300, "an object has two owners");
    heap.reclaim();
    heap.check().unwrap();
}

/// The earlier frees leave the sheaves and the slabs in each of their states.
#[test]
fn on_any_cpu_or_node_after_any_number_of_other_frees() {
    for (spec, cpu) in kinds().into_iter().flat_map(|spec| [0, 1, 3].map(|cpu| (spec, cpu))) {
        for earlier in 0..70 {
            let heap = heap_with(Observed::new(), 4, 2, 2, "");
            let cache = heap.create_cache(spec).unwrap();
            let alloc = |_| cache.alloc_node(Gfp::KERNEL, NodeId::new(0)).unwrap();
            // Every other object stays, so that no slab is freed.
            let objects: Vec<_> = (0..150).map(alloc).collect();
            let objects: Vec<_> = objects.into_iter().rev().step_by(2).collect();
            heap.platform().on(CpuId::new(cpu), || {
                free(&cache, &objects[..=earlier]);
                kfree_all(&heap, [objects[earlier]]);
            });
            assert_caught_and_sound(&heap, &cache);
        }
    }
}

#[test]
fn in_bulk() {
    type Bug = fn(&Cache<'_>, [NonNull<u8>; 2]);
    let bugs: [Bug; 3] = [
        |cache, [a, _]| free_bulk(cache, [a, a]),
        |cache, [a, _]| (free(cache, &[a]), free_bulk(cache, [a])).0,
        |cache, [a, b]| (free_bulk(cache, [a, b]), free_bulk(cache, [a, b])).0,
    ];
    for (spec, bug) in kinds().into_iter().flat_map(|spec| bugs.map(|bug| (spec, bug))) {
        let heap = heap("");
        let cache = heap.create_cache(spec).unwrap();
        let mut slots = [MaybeUninit::uninit(); 8];
        let objects = cache.alloc_bulk(Gfp::KERNEL, &mut slots).unwrap();
        bug(&cache, [objects[0], objects[1]]);
        assert_caught_and_sound(&heap, &cache);
    }
}

/// Two frees with another between them are not caught, and make the free list a ring.
#[test]
fn a_flush_reports_a_free_list_that_has_no_end() {
    let heap = heap("");
    let cache = heap.create_cache(unmerged(64)).unwrap();
    let [a, b] = [(); 2].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
    free(&cache, &[a, b, a]);
    heap.reclaim();
    assert_eq!(heap.hooks().take_bugs().faults, [Fault::FreeChainCorrupt]);
    heap.check().unwrap();
    assert!(![a, b].contains(&cache.alloc(Gfp::KERNEL).unwrap()));
}
