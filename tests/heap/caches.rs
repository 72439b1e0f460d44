//! Making, tuning and destroying caches.

use lab::observer::Observed;
use slub::{
    CacheBusy, CacheFlags, CacheSpec, CpuId, CreateError, Gfp, NodeId, RawCache, Stat, TuneError,
};

use crate::{heap, heap_with, kfree_all, settled, unmerged};

#[test]
fn thousands_of_caches_come_and_go_without_a_trace() {
    let heap = heap_with(Observed::new(), 8, 2, 64, "");
    let before = (settled(&heap), heap.caches().count());
    let mut caches: Vec<_> =
        (1..=3000).map(|size| heap.create_cache(unmerged(size)).unwrap()).collect();
    caches.iter().for_each(|cache| kfree_all(&heap, [cache.alloc(Gfp::KERNEL).unwrap()]));
    caches.retain(|cache| cache.object_size() % 3 == 0);
    assert_eq!(heap.caches().count(), before.1 + 1000);
    heap.check().unwrap();
    drop(caches);
    assert_eq!((settled(&heap), heap.caches().count()), before);
}

#[test]
fn the_caches_of_caches_hold_themselves() {
    let heap = heap_with(Observed::new(), 4, 4, 2, "slab_debug");
    let live = |name| heap.caches().find(|cache| cache.name() == name).unwrap().live_objects();
    assert_eq!(
        (live("kmem_cache"), live("kmem_cache_node")),
        (heap.caches().count(), 4 * heap.caches().count())
    );
    assert!(heap.caches().map(|cache| cache.validate()).sum::<usize>() > 4);
    assert_eq!(heap.hooks().take_bugs().text, "");
}

#[test]
fn each_node_s_slabs_are_counted_whichever_cpu_makes_or_frees_them() {
    let heap = heap_with(Observed::new(), 4, 2, 16, "");
    for (maker, freer) in (0..16).map(|pair| (CpuId::new(pair / 4), CpuId::new(pair % 4))) {
        let cache = heap.create_cache(unmerged(4096)).unwrap();
        let on_node = |node, slabs| {
            let objects = 0..slabs * cache.layout().objects;
            Vec::from_iter(
                objects.map(|_| cache.alloc_node(Gfp::KERNEL, NodeId::new(node)).unwrap()),
            )
        };
        let [near, far] = heap.platform().on(maker, || [on_node(0, 3), on_node(1, 5)]);
        let counts = |cache: &RawCache<'_, _, _>| {
            Vec::from_iter(cache.nodes().map(|node| node.usage().slabs))
        };
        assert_eq!(counts(&cache), [3, 5]);
        heap.platform().on(freer, || (kfree_all(&heap, near), cache.shrink()));
        assert_eq!(counts(&cache), [0, 5]);
        heap.check().unwrap();
        let CacheBusy(cache) = cache.destroy().unwrap_err();
        heap.platform().on(freer, || kfree_all(&heap, far));
        cache.destroy().unwrap();
    }
}

#[test]
fn a_busy_cache_comes_back_working() {
    let heap = heap("");
    let cache = heap.create_cache(unmerged(100)).unwrap();
    let first = cache.alloc(Gfp::KERNEL).unwrap();
    let CacheBusy(cache) = cache.destroy().unwrap_err();
    let second = cache.alloc(Gfp::KERNEL).unwrap();
    heap.platform().on(CpuId::new(1), || kfree_all(&heap, [first, second]));
    cache.destroy().unwrap();
}

#[test]
fn objects_stay_valid_when_their_busy_cache_is_dropped() {
    let heap = heap("");
    let object = heap.create_cache(unmerged(100)).unwrap().alloc(Gfp::KERNEL).unwrap();
    assert!(heap.leaks().to_string().contains("1          100  test"));
    kfree_all(&heap, [object]);
    heap.check().unwrap();
}

#[test]
fn a_view_outlives_its_cache_s_destruction() {
    let heap = heap("");
    let before = settled(&heap);
    let cache = heap.create_cache(unmerged(100)).unwrap();
    let mut views = heap.caches();
    let view = views.next().unwrap();
    cache.destroy().unwrap();
    assert_eq!((view.name(), view.usage().slabs), ("test", 0));
    assert_eq!(views.count(), heap.caches().count());
    drop(view);
    assert_eq!(settled(&heap), before);
}

#[test]
fn merged_caches_count_their_users() {
    let heap = heap("");
    let make = |name, size| heap.create_cache(CacheSpec::new(name, size).mergeable()).unwrap();
    let (first, second) = (make("first", 297), make("second", 303));
    assert_eq!(
        (second.name(), second.id(), first.aliases(), first.object_size()),
        ("first", first.id(), 1, 303)
    );
    let object = first.alloc(Gfp::KERNEL).unwrap();
    first.destroy().unwrap();
    let CacheBusy(second) = second.destroy().unwrap_err();
    kfree_all(&heap, [object]);
    second.destroy().unwrap();
    assert_eq!((make("third", 300).name(), make("small", 60).name()), ("third", "kmalloc-64"));
}

#[test]
fn boot_options_shape_new_caches() {
    let shape = |options, size| {
        let heap = heap(options);
        let cache = heap.create_cache(CacheSpec::new("shaped", size).mergeable()).unwrap();
        (cache.name().to_owned(), cache.layout().order.get(), cache.flags() & CacheFlags::DEBUG)
    };
    let none = CacheFlags::empty();
    assert_eq!(shape("", 1024), ("kmalloc-1k".into(), 2, none));
    assert_eq!(shape("slab_nomerge slab_max_order=0", 1024), ("shaped".into(), 0, none));
    assert_eq!(shape("slub_nomerge slub_min_objects=32", 1024).1, 3);
    assert_eq!(shape("slab_min_order=4", 1000).1, 4);
    // A slab's count has 15 bits.
    assert_eq!(shape("slab_min_order=7 slab_nomerge", 8).1, 5);
    assert_eq!(shape("slab_debug=Z,shap*", 1024).2, CacheFlags::RED_ZONE);
    assert_eq!(shape("slab_debug=FZO", 4096).2, CacheFlags::CONSISTENCY_CHECKS);
}

#[test]
fn tuning_takes_effect_while_the_cache_runs() {
    let heap = heap("");
    let cache = heap.create_cache(unmerged(2048)).unwrap();
    let slabs_left = || {
        kfree_all(&heap, (0..800).map(|_| cache.alloc(Gfp::KERNEL).unwrap()).collect::<Vec<_>>());
        cache.usage().slabs
    };
    cache.set_min_partial(1000);
    assert_eq!(slabs_left(), 800 / cache.layout().objects);
    cache.set_min_partial(0);
    cache.set_cpu_partial(0).unwrap();
    assert_eq!((slabs_left(), cache.stat(Stat::CpuslabFlush)), (2, 1));

    let debug = heap.create_cache(unmerged(8).flags(CacheFlags::POISON)).unwrap();
    assert_eq!(debug.set_cpu_partial(1), Err(TuneError::DebugCache));
}

#[test]
fn a_bad_spec_is_refused_with_its_cause() {
    let heap = heap_with((), 1, 1, 2, "");
    let long = "n".repeat(64);
    for (spec, error) in [
        (CacheSpec::new("", 8), CreateError::BadName),
        (CacheSpec::new("two words", 8), CreateError::BadName),
        (CacheSpec::new(&long, 8), CreateError::BadName),
        (unmerged(0), CreateError::BadSize),
        (unmerged(4 << 20).flags(CacheFlags::RED_ZONE), CreateError::BadSize),
        (unmerged(8).align(24), CreateError::BadAlign),
        (unmerged(8).sheaves(CacheSpec::SHEAF_LIMIT + 1), CreateError::BadSheafCapacity),
        (unmerged(8).sheaves(8), CreateError::NoSheaves),
    ] {
        assert_eq!(heap.create_cache(spec).unwrap_err(), error, "{spec:?}");
    }
}

#[test]
fn slabinfo_has_linux_s_columns() {
    let heap = heap_with((), 8, 1, 4, "");
    (0..36).for_each(|_| _ = heap.kmalloc(8192, Gfp::KERNEL).unwrap());
    let text = heap.slabinfo().to_string();
    let header = "slabinfo - version: 2.1\n# name            <active_objs> <num_objs> <objsize> <objperslab> <pagesperslab> : tunables <limit> <batchcount> <sharedfactor> : slabdata <active_slabs> <num_slabs> <sharedavail>\n";
    assert!(text.starts_with(header));
    assert!(text.contains("\nkmalloc-8k            36     36   8192    4    8 : tunables    0    0    0 : slabdata      9      9      0\n"));
}

#[test]
fn a_cache_is_merged_only_on_request() {
    let (plain, willing) = (CacheSpec::new("own", 40), CacheSpec::new("shared", 40).mergeable());
    let names = |options| {
        let heap = heap(options);
        let specs =
            [plain, willing, CacheSpec::new("third", 40).mergeable(), CacheSpec::new("small", 64)];
        let caches = specs.map(|spec| heap.create_cache(spec).unwrap());
        caches.each_ref().map(|cache| cache.name().to_owned())
    };
    assert_eq!(names(""), ["own", "shared", "shared", "small"]);
    assert_eq!(names("slab_merge"), ["own", "own", "own", "kmalloc-64"]);
    assert_eq!(names("slab_nomerge"), ["own", "shared", "third", "small"]);
}
