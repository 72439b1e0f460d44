//! What each GFP flag does, and where memory comes from.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use lab::host::{self, Host, HostHeap};
use lab::observer::Observed;
use slub::inspect::Located;
use slub::{CacheFlags, CpuId, Gfp, Heap, Mempool, NodeId, Order, ZoneKind};

use crate::{
    MIB, bytes, cache_of, exhaust, heap, heap_with, kfree_all, scribble, settled, unmerged,
};

fn node_of(heap: &HostHeap, object: NonNull<u8>) -> usize {
    match heap.locate(object.addr().get()).unwrap() {
        Located::Slab(cache) => cache.slab_at(object.addr().get()).unwrap().node().index(),
        Located::Block { node, .. } => node.index(),
        _ => unreachable!(),
    }
}

#[test]
fn zero_clears_reused_memory() {
    for options in ["", "slab_debug", "slab_sheaves"] {
        let heap = heap(options);
        for size in [1, 50, 64, 8192, 20_000] {
            let dirty = heap.kmalloc(size, Gfp::KERNEL).unwrap();
            scribble(dirty, 0, size, 0xff);
            kfree_all(&heap, [dirty]);
            let clean = heap.kzalloc(size, Gfp::KERNEL).unwrap();
            assert_eq!((clean, bytes(clean, size)), (dirty, vec![0; size]));
            kfree_all(&heap, [clean]);
        }
        assert_eq!(heap.hooks().reports(), 0);
    }
}

#[test]
fn a_blocking_call_from_atomic_context_is_reported() {
    let heap = heap("");
    heap.platform().masked(|| [Gfp::ATOMIC, Gfp::NOWAIT].map(|gfp| heap.kmalloc(8, gfp).unwrap()));
    assert_eq!(heap.hooks().reports(), 0);
    heap.platform().masked(|| [8, 20_000].map(|size| heap.kmalloc(size, Gfp::KERNEL).unwrap()));
    let bugs = heap.hooks().take_bugs();
    assert_eq!(bugs.titles, ["sleeping function called from invalid context"; 2]);
    assert!(bugs.text.contains(file!()));
}

#[test]
fn only_atomic_callers_reach_the_reserve_and_frees_refill_it_first() {
    let heap = heap("");
    let reserve = heap.zones().next().unwrap().reserve;
    let page = |gfp| heap.alloc_pages(Order::ZERO, gfp, None);
    exhaust(|| page(Gfp::KERNEL));
    assert!(reserve > 0 && heap.memory().free == reserve);
    assert!(page(Gfp::NOWAIT).is_err() && heap.kmalloc(4096, Gfp::KERNEL).is_err());
    let reserved = exhaust(|| page(Gfp::ATOMIC));
    assert_eq!(reserved.len(), reserve);
    // SAFETY: it is live.
    unsafe { heap.free_pages(reserved[0]) };
    assert!(page(Gfp::KERNEL).is_err() && page(Gfp::ATOMIC).is_ok());
}

#[test]
fn a_blocking_call_gets_what_other_cpus_hold_and_others_do_not() {
    let heap = heap_with(Observed::new(), 2, 1, 4, "");
    heap.platform()
        .on(CpuId::new(1), || kfree_all(&heap, exhaust(|| heap.kmalloc(512, Gfp::NOWAIT))));
    exhaust(|| heap.alloc_pages(Order::ZERO, Gfp::NOWAIT, None));
    assert!(exhaust(|| heap.alloc_pages(Order::ZERO, Gfp::KERNEL, None)).len() > 10);
}

#[test]
fn each_zone_flag_keeps_to_its_zones() {
    let heap: HostHeap = Heap::with_hooks(Host::new(1, 1), Observed::new());
    let zones = [ZoneKind::Dma, ZoneKind::Dma32, ZoneKind::Normal];
    zones
        .into_iter()
        .for_each(|zone| host::add_memory(&heap, NodeId::new(0), zone, 2 * MIB).unwrap());
    let dma32 = heap.create_cache(unmerged(512).flags(CacheFlags::CACHE_DMA32)).unwrap();
    kfree_all(&heap, [heap.kmalloc(512, Gfp::DMA32).unwrap()]);
    let touched = |alloc: &dyn Fn() -> Result<NonNull<u8>, slub::AllocError>| {
        heap.reclaim();
        let before: Vec<_> = heap.zones().collect();
        let objects = exhaust(alloc);
        let used = heap
            .zones()
            .zip(before)
            .filter(|(after, before)| after.free < before.free)
            .map(|(zone, _)| zone.kind)
            .collect::<Vec<_>>();
        kfree_all(&heap, objects);
        used
    };
    assert_eq!(touched(&|| heap.kmalloc(512, Gfp::DMA)), zones[..1]);
    assert_eq!(touched(&|| heap.kmalloc(20_000, Gfp::DMA)), zones[..1]);
    assert_eq!(touched(&|| heap.kmalloc(20_000, Gfp::DMA32)), zones[..2]);
    assert_eq!(touched(&|| heap.kmalloc(512, Gfp::DMA32)), zones[..2]);
    assert_eq!(touched(&|| dma32.alloc(Gfp::KERNEL)), zones[..2]);
    assert_eq!(touched(&|| heap.kmalloc(512, Gfp::KERNEL)), zones);
}

#[test]
fn kinds_of_kmalloc_have_caches_of_their_own() {
    let heap = heap("");
    host::add_memory(&heap, NodeId::new(0), ZoneKind::Dma, MIB).unwrap();
    let cache = |gfp| cache_of(&heap, heap.kmalloc(1000, Gfp::KERNEL | gfp).unwrap());
    let all = Gfp::DMA | Gfp::RECLAIMABLE | Gfp::ACCOUNT;
    let names = [all, all - Gfp::DMA, Gfp::ACCOUNT, Gfp::ZERO].map(cache);
    assert_eq!(names, ["dma-kmalloc-1k", "kmalloc-rcl-1k", "kmalloc-cg-1k", "kmalloc-1k"]);
}

#[test]
fn a_refused_charge_fails_the_call_and_every_charge_is_undone() {
    for options in ["", "slab_debug=F", "slab_sheaves"] {
        let heap = heap(options);
        let (before, hooks) = (settled(&heap), heap.hooks());
        let cache = heap.create_cache(unmerged(128).flags(CacheFlags::ACCOUNT)).unwrap();
        hooks.limit_charges(16384 + 1000);
        let accounted = Gfp::KERNEL | Gfp::ACCOUNT;
        let mut objects = exhaust(|| heap.kmalloc(10_000, accounted));
        assert!(cache.alloc_bulk(Gfp::KERNEL, &mut [MaybeUninit::uninit(); 8]).is_err());
        assert_eq!((hooks.charged(), cache.live_objects()), (16384, 0));
        objects.extend(&*cache.alloc_bulk(Gfp::KERNEL, &mut [MaybeUninit::uninit(); 3]).unwrap());
        objects.extend(exhaust(|| heap.kmalloc(60, accounted)));
        objects.push(heap.kmalloc(60, Gfp::KERNEL).unwrap());
        assert_eq!((objects.len(), hooks.charged()), (1 + 3 + 9 + 1, 16384 + 3 * 128 + 9 * 64));
        kfree_all(&heap, objects);
        drop(cache);
        assert_eq!((hooks.charged(), settled(&heap)), (0, before));
    }
}

#[test]
fn a_full_node_falls_back_in_order_unless_thisnode_forbids_it() {
    let heap = heap_with(Observed::new(), 3, 3, 2, "");
    for size in [2048, 16384] {
        let nodes = |gfp| {
            let objects = exhaust(|| heap.kmalloc_node(size, gfp, NodeId::new(1)));
            let nodes: Vec<_> = objects.iter().map(|&object| node_of(&heap, object)).collect();
            kfree_all(&heap, objects);
            heap.reclaim();
            let mut by_first_use: Vec<_> = (0..3).filter(|node| nodes.contains(node)).collect();
            by_first_use.sort_by_key(|node| nodes.iter().position(|used| used == node));
            by_first_use
        };
        assert_eq!(nodes(Gfp::KERNEL | Gfp::THISNODE), [1]);
        assert_eq!(nodes(Gfp::KERNEL), [1, 2, 0]);
    }
}

#[test]
fn a_node_without_memory_uses_its_neighbour_s_until_it_gets_some() {
    let heap: HostHeap = Heap::with_hooks(Host::new(3, 3), Observed::new());
    host::add_memory(&heap, NodeId::new(2), ZoneKind::Normal, 4 * MIB).unwrap();
    let both = |node| {
        [64, 20_000].map(|size| {
            node_of(&heap, heap.kmalloc_node(size, Gfp::KERNEL, NodeId::new(node)).unwrap())
        })
    };
    assert_eq!([0, 1, 2, 63].map(both), [[2, 2]; 4]);
    host::add_memory(&heap, NodeId::new(0), ZoneKind::Normal, 4 * MIB).unwrap();
    assert_eq!(both(0), [0, 0]);
    assert_eq!(node_of(&heap, heap.kmalloc(4096, Gfp::KERNEL).unwrap()), 0);
    heap.check().unwrap();
}

#[test]
fn kmalloc_packs_small_objects_into_dma32_memory_without_a_dma_zone() {
    let heap = heap("");
    host::add_memory(&heap, NodeId::new(0), ZoneKind::Dma32, MIB).unwrap();
    let objects = exhaust(|| heap.kmalloc(64, Gfp::KERNEL | Gfp::DMA32));
    assert!((MIB * 9 / 10..MIB).contains(&(objects.len() * 64)), "{} objects", objects.len());
    assert_eq!(cache_of(&heap, objects[0]), "dma32-kmalloc-64");
}

#[test]
fn a_cache_or_a_pool_refuses_what_it_cannot_promise() {
    let heap = heap("");
    host::add_memory(&heap, NodeId::new(0), ZoneKind::Dma, MIB).unwrap();
    let flags = [Gfp::DMA, Gfp::DMA32, Gfp::ZERO].map(|flag| Gfp::KERNEL | flag);
    for (spec, expected) in [
        (unmerged(64), [false, false, true]),
        (unmerged(64).sheaves(4), [false, false, true]),
        (unmerged(64).flags(CacheFlags::CACHE_DMA32), [false, true, true]),
        (unmerged(64).flags(CacheFlags::CACHE_DMA), [true, true, true]),
        (unmerged(64).constructor(|_| ()), [false, false, false]),
    ] {
        let cache = heap.create_cache(spec).unwrap();
        let pool = Mempool::of_objects(&cache, 2, Gfp::KERNEL).unwrap();
        let in_bulk = |gfp| cache.alloc_bulk(gfp, &mut [MaybeUninit::uninit(); 3]).is_ok();
        assert_eq!(flags.map(|gfp| cache.alloc(gfp).is_ok()), expected);
        assert_eq!(flags.map(|gfp| cache.alloc_node(gfp, NodeId::new(0)).is_ok()), expected);
        assert_eq!(flags.map(in_bulk), expected);
        assert_eq!(flags.map(|gfp| pool.alloc(gfp).is_ok()), expected);
    }
    let pool = Mempool::of_bytes(&heap, 64, 2, Gfp::KERNEL | Gfp::DMA32).unwrap();
    assert_eq!(flags.map(|gfp| pool.alloc(gfp).is_ok()), [false, true, true]);
    assert!(pool.alloc(Gfp::ACCOUNT).is_err() && pool.alloc(Gfp::THISNODE).is_err());
}

#[test]
fn any_cache_and_whole_pages_are_charged_on_request() {
    for options in ["", "slab_debug", "slab_sheaves"] {
        let heap = heap(options);
        let (before, hooks, gfp) = (settled(&heap), heap.hooks(), Gfp::KERNEL | Gfp::ACCOUNT);
        let cache = heap.create_cache(unmerged(8)).unwrap();
        let objects = [gfp, Gfp::KERNEL, gfp].map(|gfp| cache.alloc(gfp).unwrap());
        let block = heap.alloc_pages(Order::new(1).unwrap(), gfp, None).unwrap();
        assert_eq!(hooks.charged(), 2 * cache.layout().size + 8192);
        hooks.limit_charges(hooks.charged());
        assert!(cache.alloc(gfp).is_err() && heap.alloc_pages(Order::ZERO, gfp, None).is_err());
        kfree_all(&heap, objects);
        // SAFETY: it is live.
        unsafe { heap.free_pages(block) };
        drop(cache);
        assert_eq!((hooks.charged(), settled(&heap)), (0, before));
    }
}

#[test]
fn krealloc_moves_what_is_not_the_kind_of_memory_that_it_is_asked_for() {
    let heap = heap_with(Observed::new(), 2, 2, 4, "");
    host::add_memory(&heap, NodeId::new(0), ZoneKind::Dma, MIB).unwrap();
    // SAFETY: the test passes live objects.
    let resize =
        |object: NonNull<u8>, size, gfp| unsafe { heap.krealloc(object.as_ptr(), size, gfp) };
    let kinds = [Gfp::DMA, Gfp::DMA32, Gfp::ACCOUNT, Gfp::ACCOUNT | Gfp::DMA, Gfp::THISNODE];
    let cases = kinds.into_iter().flat_map(|kind| [(kind, 1000), (kind, 30_000)]);
    for (kind, size) in cases.chain([(Gfp::RECLAIMABLE, 1000)]) {
        let plain = heap.kmalloc_node(size, Gfp::KERNEL, NodeId::new(1)).unwrap();
        heap.reclaim();
        scribble(plain, 0, size, 7);
        let moved = resize(plain, size * 2 / 5, Gfp::KERNEL | kind).unwrap();
        assert_ne!(moved, plain, "{kind:?}");
        assert_eq!(bytes(moved, size * 2 / 5), vec![7; size * 2 / 5]);
        assert_eq!(resize(moved, size / 3, Gfp::KERNEL | kind), Ok(moved), "{kind:?}");
        assert_eq!(heap.hooks().charged() > 0, kind.contains(Gfp::ACCOUNT));
        kfree_all(&heap, [moved]);
    }
    heap.check().unwrap();
}

#[test]
fn thisnode_fails_for_a_node_that_has_no_memory_or_does_not_exist() {
    let heap: HostHeap = Heap::with_hooks(Host::new(2, 2), Observed::new());
    host::add_memory(&heap, NodeId::new(0), ZoneKind::Normal, 4 * MIB).unwrap();
    let gfp = Gfp::KERNEL | Gfp::THISNODE;
    for (node, is_served) in [(0, true), (1, false), (5, false)] {
        let (node, layout) = (NodeId::new(node), std::alloc::Layout::new::<[u8; 200_000]>());
        let served = [
            heap.kmalloc_node(64, gfp, node).is_ok(),
            heap.kmalloc_node(20_000, gfp, node).is_ok(),
            heap.alloc_pages(Order::ZERO, gfp, Some(node)).is_ok(),
            allocator_api2::alloc::Allocator::allocate(&heap.allocator(gfp).on_node(node), layout)
                .is_ok(),
        ];
        assert_eq!(served, [is_served; 4], "node {node}");
    }
}
