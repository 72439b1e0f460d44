//! Per-CPU arrays in front of the slabs.

use std::collections::BTreeSet;
use std::ptr::NonNull;

use lab::host::HostHeap;
use lab::observer::Observed;
use slub::inspect::ObjectState;
use slub::{CacheFlags, CacheSpec, CpuId, Gfp, NodeId, Order, Stat};

use crate::{exhaust, heap, heap_with, kfree_all, unmerged};

#[test]
fn a_hit_takes_no_lock() {
    let heap = heap("");
    let cache = heap.create_cache(unmerged(64).sheaves(8)).unwrap();
    let round = || kfree_all(&heap, [(); 16].map(|()| cache.alloc(Gfp::KERNEL).unwrap()));
    round();
    let state = || heap.hooks().locked_instructions();
    let before = state();
    (0..100).for_each(|_| round());
    assert_eq!(state(), before);
    assert_eq!([Stat::AllocCpuSheaf, Stat::FreeCpuSheaf].map(|stat| cache.stat(stat)), [1616; 2]);
}

#[test]
fn one_cpu_s_frees_feed_another_s_allocations_through_the_barn() {
    assert_cpu_1_feeds_cpu_0_by_whole_sheaves(&heap(""));
}

fn assert_cpu_1_feeds_cpu_0_by_whole_sheaves(heap: &HostHeap) {
    let cache = heap.create_cache(unmerged(64).sheaves(32)).unwrap();
    let round = || {
        let objects = [(); 128].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
        heap.platform().on(CpuId::new(1), || kfree_all(heap, objects));
    };
    (0..3).for_each(|_| round());
    let (refilled, locks) = (cache.stat(Stat::SheafRefill), heap.hooks().locked_instructions());
    (0..100).for_each(|_| round());
    assert_eq!((cache.stat(Stat::SheafRefill), cache.stat(Stat::FreeSlowpath)), (refilled, 0));
    assert_eq!(heap.hooks().locked_instructions() - locks, 2 * 100 * 128 / 32);
}

#[test]
fn a_cpu_at_the_edge_of_a_sheaf_stays_away_from_the_barn() {
    let heap = heap("");
    let cache = heap.create_cache(unmerged(4096).sheaves(8)).unwrap();
    let objects = [(); 16].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
    let round = || kfree_all(&heap, [(); 2].map(|()| cache.alloc(Gfp::KERNEL).unwrap()));
    heap.platform().on(CpuId::new(1), || {
        kfree_all(&heap, objects[..9].iter().copied());
        round();
        let locks = heap.hooks().locks();
        (0..100).for_each(|_| round());
        assert_eq!(heap.hooks().locks(), locks);
    });
    kfree_all(&heap, objects[9..].iter().copied());
}

#[test]
fn a_request_that_names_the_cpu_s_own_node_is_a_hit_and_another_gets_that_node_s_memory() {
    for nodes in [1, 2] {
        let heap = heap_with(Observed::new(), 2, nodes, 4, "slab_sheaves");
        let cache = heap.create_cache(unmerged(64)).unwrap();
        for cpu in CpuId::all(2) {
            for node in NodeId::all(nodes) {
                let alloc = || cache.alloc_node(Gfp::KERNEL | Gfp::THISNODE, node).unwrap();
                let hits = cache.stat(Stat::AllocCpuSheaf);
                let objects = heap.platform().on(cpu, || [(); 200].map(|()| alloc()));
                let node_of =
                    |object: NonNull<u8>| cache.slab_at(object.addr().get()).unwrap().node();
                assert!(objects.into_iter().all(|object| node_of(object) == node));
                let is_own = node.index() == cpu.index() % nodes;
                assert_eq!(cache.stat(Stat::AllocCpuSheaf) - hits, if is_own { 200 } else { 0 });
                heap.platform().on(cpu, || kfree_all(&heap, objects));
            }
        }
        heap.check().unwrap();
    }
}

#[test]
fn a_slab_that_goes_whole_into_a_sheaf_is_made_without_a_locked_instruction() {
    let heap = heap("slab_sheaves");
    let cache = heap.create_cache(unmerged(4096)).unwrap();
    let round = || [(); 64].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
    kfree_all(&heap, round());
    cache.shrink();
    let first = round();
    let (slabs, locks, locked) =
        (cache.stat(Stat::AllocSlab), heap.hooks().locks(), heap.hooks().locked_instructions());
    let second = round();
    assert_eq!(cache.stat(Stat::AllocSlab) - slabs, 8);
    assert_eq!(heap.hooks().locked_instructions() - locked, heap.hooks().locks() - locks);
    kfree_all(&heap, first.into_iter().chain(second));
}

#[test]
fn another_node_s_objects_wait_in_the_outbound_sheaf() {
    let heap = heap_with(Observed::new(), 2, 2, 4, "");
    let cache = heap.create_cache(unmerged(64).sheaves(8)).unwrap();
    let [local, foreign] =
        [cache.alloc(Gfp::KERNEL).unwrap(), cache.alloc_node(Gfp::KERNEL, NodeId::new(1)).unwrap()];
    kfree_all(&heap, [local, foreign]);
    let outbound = cache.cpus().next().unwrap().outbound_sheaf().unwrap();
    assert!(outbound.objects().eq([foreign.addr().get()]));
    assert_eq!(cache.object_state(foreign.addr().get()), Some(ObjectState::InSheaf(CpuId::new(0))));
    assert_eq!(cache.live_objects(), 0);
    heap.check().unwrap();
    let again = [(); 100].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
    assert!(again[0] == local && !again.contains(&foreign));
    kfree_all(&heap, again);
}

#[test]
fn another_node_s_frees_go_home_at_one_lock_for_each_sheaf() {
    assert_cpu_1_feeds_cpu_0_by_whole_sheaves(&heap_with(Observed::new(), 2, 2, 4, ""));
}

#[test]
fn objects_of_several_nodes_each_reach_their_own_barn() {
    let heap = heap_with(Observed::new(), 4, 4, 4, "");
    let cache = heap.create_cache(unmerged(64).sheaves(8)).unwrap();
    let from = |turn: usize| cache.alloc_node(Gfp::KERNEL, NodeId::new(1 + turn % 3)).unwrap();
    kfree_all(&heap, Vec::from_iter((0..60).map(from)));
    for node in cache.nodes() {
        let objects = Vec::from_iter(node.barn().flat_map(|sheaf| sheaf.objects()));
        assert!(objects.iter().all(|&object| cache.slab_at(object).unwrap().node() == node.id()));
        assert_eq!(!objects.is_empty(), node.id().index() > 0, "{objects:?}");
    }
    heap.check().unwrap();
    cache.shrink();
    assert_eq!(cache.usage().slabs, 0);
}

#[test]
fn a_slab_that_fits_a_sheaf_comes_and_goes_without_a_free_list() {
    let heap = heap("slab_sheaves");
    let cache = heap.create_cache(unmerged(4096)).unwrap();
    let objects = [(); 200].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
    assert_eq!(cache.stat(Stat::AllocSlab), 200 / cache.layout().objects);
    kfree_all(&heap, objects);
    assert!(cache.stat(Stat::FreeSlab) >= 15);
    let by_list = [Stat::AllocFastpath, Stat::FreeFastpath, Stat::FreeSlowpath];
    assert_eq!(by_list.map(|stat| cache.stat(stat)), [0; 3]);
    heap.check().unwrap();
}

#[test]
fn slabs_that_are_larger_than_a_sheaf_are_freed_as_they_empty() {
    for size in [8, 16, 24, 40, 64] {
        let heap = heap("slab_sheaves");
        let cache = heap.create_cache(unmerged(size)).unwrap();
        let objects = 0..100 * cache.layout().objects;
        kfree_all(&heap, Vec::from_iter(objects.map(|_| cache.alloc(Gfp::KERNEL).unwrap())));
        assert!(cache.stat(Stat::FreeSlab) >= 85, "objects of {size} bytes");
        heap.check().unwrap();
    }
}

#[test]
fn a_flush_leaves_as_many_empty_slabs_on_the_node_as_min_partial_says() {
    extern "C" fn construct(_: NonNull<u8>) {}
    let kept = |spec: CacheSpec<'_>, min_partial: Option<usize>| {
        let heap = heap("slab_sheaves");
        let cache = heap.create_cache(spec).unwrap();
        min_partial.into_iter().for_each(|slabs| cache.set_min_partial(slabs));
        kfree_all(&heap, [(); 1024].map(|()| cache.alloc(Gfp::KERNEL).unwrap()));
        heap.check().unwrap();
        assert_eq!(cache.nodes().next().unwrap().partial().count(), cache.min_partial());
        cache.min_partial()
    };
    kept(unmerged(1024), None);
    assert_eq!([3, 5].map(|slabs| kept(unmerged(1024), Some(slabs))), [3, 5]);
    assert!(kept(unmerged(1024).c_constructor(construct), None) > 0);
}

#[test]
fn refills_take_exactly_the_free_objects_of_a_partial_slab() {
    for gap in 0..64 {
        let heap = heap("");
        let cache = heap.create_cache(unmerged(64).sheaves(12)).unwrap();
        let sorted =
            |count| BTreeSet::from_iter((0..count).map(|_| cache.alloc(Gfp::KERNEL).unwrap()));
        let mut free = sorted(64);
        let live = *free.iter().nth(gap).unwrap();
        free.remove(&live);
        kfree_all(&heap, free.iter().copied());
        cache.shrink();
        assert_eq!(sorted(63), free, "with object {gap} in use");
        heap.check().unwrap();
    }
}

#[test]
fn frees_in_order_go_back_in_long_chains_whatever_the_size() {
    for size in [8, 24, 64, 96, 200] {
        let heap = heap("slab_sheaves");
        let cache = heap.create_cache(unmerged(size)).unwrap();
        kfree_all(&heap, [(); 6000].map(|()| cache.alloc(Gfp::KERNEL).unwrap()));
        let updates = cache.stat(Stat::FreeSlowpath);
        assert!(updates <= 6000 / 30, "{updates} updates for objects of {size} bytes");
    }
}

#[test]
fn one_call_touches_few_slabs_however_scattered_the_frees_are() {
    let heap = heap("");
    let cache = heap.create_cache(unmerged(64).sheaves(62)).unwrap();
    let objects = Vec::from_iter((0..6400).map(|_| cache.alloc(Gfp::KERNEL).unwrap()));
    let steps = || cache.stat(Stat::FreeSlowpath) + cache.stat(Stat::AllocFromPartial);
    let (mut before, mut most) = (steps(), 0);
    let mut note = || most = most.max(steps() - std::mem::replace(&mut before, steps()));
    let (mut freed, mut kept) = (Vec::new(), Vec::new());
    for place in 0..64 {
        let of_each_slab = objects.iter().skip(place).step_by(64);
        if place < 16 { &mut freed } else { &mut kept }.extend(of_each_slab.copied());
    }
    freed.iter().for_each(|&object| _ = (kfree_all(&heap, [object]), note()));
    kept.extend(freed.iter().map(|_| (cache.alloc(Gfp::KERNEL).unwrap(), note()).0));
    assert!((1..=8).contains(&most), "{most} slabs");
    kfree_all(&heap, kept);
}

#[test]
fn a_shrink_and_memory_pressure_each_drain_sheaves_and_barns() {
    let heap = heap_with(Observed::new(), 2, 1, 4, "");
    let cache = heap.create_cache(unmerged(512).sheaves(16)).unwrap();
    let pressure = || _ = exhaust(|| heap.alloc_pages(Order::ZERO, Gfp::KERNEL, None));
    for drain in [&|| cache.shrink(), &pressure as &dyn Fn()] {
        let objects = [(); 500].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
        heap.platform().on(CpuId::new(1), || kfree_all(&heap, objects));
        assert!(cache.nodes().next().unwrap().barn().count() > 0);
        assert_eq!(cache.live_objects(), 0);
        drain();
        assert_eq!(cache.usage().slabs, 0);
    }
}

#[test]
fn sheaves_are_off_unless_asked_for_and_never_in_a_debug_cache() {
    let capacity = |options, spec| heap(options).create_cache(spec).unwrap().sheaf_capacity();
    assert_eq!(capacity("", unmerged(64)), 0);
    assert!(capacity("slab_sheaves", unmerged(64)) > 0);
    assert_eq!(capacity("slab_sheaves", unmerged(64).sheaves(0)), 0);
    assert_eq!(capacity("", unmerged(64).sheaves(8).flags(CacheFlags::POISON)), 0);
}
