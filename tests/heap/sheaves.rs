//! Per-CPU arrays in front of the slabs.

use lab::observer::Observer;
use slub::inspect::ObjectState;
use slub::{CacheFlags, CpuId, Gfp, NodeId, Order, Stat};

use crate::{exhaust, heap, heap_with, kfree_all, unmerged};

#[test]
fn a_hit_takes_no_lock_and_leaves_the_free_list_alone() {
    let heap = heap("");
    let cache = heap.create_cache(unmerged(64).sheaves(8)).unwrap();
    let round = || kfree_all(&heap, [(); 16].map(|()| cache.alloc(Gfp::KERNEL).unwrap()));
    round();
    let state = || (heap.hooks().locked_instructions(), cache.cpus().next().unwrap().tid());
    let before = state();
    (0..100).for_each(|_| round());
    assert_eq!(state(), before);
    assert_eq!([Stat::AllocCpuSheaf, Stat::FreeCpuSheaf].map(|stat| cache.stat(stat)), [1616; 2]);
}

#[test]
fn one_cpu_s_frees_feed_another_s_allocations_through_the_barn() {
    let heap = heap("");
    let cache = heap.create_cache(unmerged(64).sheaves(32)).unwrap();
    let round = || {
        let objects = [(); 128].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
        heap.platform().on(CpuId::new(1), || kfree_all(&heap, objects));
    };
    (0..3).for_each(|_| round());
    let (refilled, locks) = (cache.stat(Stat::SheafRefill), heap.hooks().locked_instructions());
    (0..100).for_each(|_| round());
    assert_eq!((cache.stat(Stat::SheafRefill), cache.stat(Stat::FreeSlowpath)), (refilled, 0));
    assert_eq!(heap.hooks().locked_instructions() - locks, 2 * 100 * 128 / 32);
}

#[test]
fn another_node_s_objects_go_past_the_sheaves() {
    let heap = heap_with(Observer::new(), 2, 2, 4, "");
    let cache = heap.create_cache(unmerged(64).sheaves(8)).unwrap();
    let objects =
        [cache.alloc(Gfp::KERNEL).unwrap(), cache.alloc_node(Gfp::KERNEL, NodeId::new(1)).unwrap()];
    kfree_all(&heap, objects);
    let states = objects.map(|object| cache.object_state(object.addr().get()).unwrap());
    assert_eq!(
        states,
        [ObjectState::InSheaf(CpuId::new(0)), ObjectState::OnCpuList(CpuId::new(0))]
    );
}

#[test]
fn a_shrink_and_memory_pressure_each_drain_sheaves_and_barns() {
    let heap = heap_with(Observer::new(), 2, 1, 4, "");
    let cache = heap.create_cache(unmerged(512).sheaves(16)).unwrap();
    let pressure = || _ = exhaust(|| heap.alloc_pages(Order::ZERO, Gfp::KERNEL, None));
    for drain in [&|| cache.shrink(), &pressure as &dyn Fn()] {
        let objects = [(); 500].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
        heap.platform().on(CpuId::new(1), || kfree_all(&heap, objects));
        assert!(cache.nodes().next().unwrap().barn().count() >= 10);
        assert_eq!(cache.live_objects(), 0);
        drain();
        assert_eq!(cache.usage().slabs, 0);
    }
}

#[test]
fn sheaves_are_off_unless_asked_for_and_never_in_a_debug_cache() {
    let capacity = |options, spec| heap(options).create_cache(spec).unwrap().sheaf_capacity();
    assert_eq!(capacity("", unmerged(64)), 0);
    assert_eq!(capacity("slab_sheaves", unmerged(64)), 62);
    assert_eq!(capacity("slab_sheaves", unmerged(64).sheaves(0)), 0);
    assert_eq!(capacity("", unmerged(64).sheaves(8).flags(CacheFlags::POISON)), 0);
}
