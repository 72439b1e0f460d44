//! Frees that wait for readers.

use std::ptr::NonNull;
use std::{iter, thread};

use lab::host::HostHeap;
use slub::{CacheFlags, CacheSpec, CpuId, CreateError, Gfp, Heap, OneCpu, RcuHead, Region};

use crate::support::{Hoard, MIB, heap_of, leaves_nothing};

const TYPESAFE: CacheSpec<'_> = CacheSpec::new("socket", 256).flags(CacheFlags::TYPESAFE_BY_RCU);

#[repr(C)]
struct Route {
    hops: [u64; 100],
    head: RcuHead,
}

/// Writes a route into a new `object`, and gives it up to `kfree_rcu`.
fn retire(heap: &HostHeap, object: NonNull<u8>) -> NonNull<[u64; 100]> {
    let route = object.cast::<Route>();
    // SAFETY: the object is ours and fits a route, whose head lies inside it.
    unsafe {
        route.write(Route { hops: [7; 100], head: RcuHead::new() });
        heap.kfree_rcu(object, NonNull::new(&raw mut (*route.as_ptr()).head).unwrap());
    }
    route.cast()
}

#[test]
fn a_typesafe_slab_keeps_its_objects_until_readers_have_gone() {
    for checks in [CacheFlags::empty(), CacheFlags::DEBUG] {
        let heap = heap_of(2 * MIB);
        leaves_nothing(&heap, || {
            let cache = heap.create_cache(TYPESAFE.flags(checks)).unwrap();
            let objects =
                [(); 1000].map(|()| cache.alloc(Gfp::KERNEL).unwrap().cast::<[u8; 256]>());
            // SAFETY: the objects are ours until they are freed, and type-safe while we read.
            heap.platform().reading(|| unsafe {
                objects.iter().for_each(|object| object.write([7; 256]));
                objects.iter().for_each(|object| cache.free(object.cast()));
                cache.shrink();
                heap.reap();
                heap.check().unwrap();
                drop(Hoard::new(&heap, Gfp::ZERO));
                assert!(objects.iter().all(|object| object.read() == [7; 256]));
            });
            let waiting = heap.memory().used;
            heap.reap();
            assert!(heap.memory().used < waiting - 50);
            cache.destroy().unwrap();
        });
    }
}

#[test]
fn kfree_rcu_leaves_an_object_whole_until_readers_have_gone() {
    let heap = heap_of(2 * MIB);
    leaves_nothing(&heap, || {
        let spec = CacheSpec::of::<Route>("route").flags(CacheFlags::DEBUG);
        let cache = heap.create_cache(spec).unwrap();
        heap.platform().reading(|| {
            let objects = [cache.alloc(Gfp::KERNEL), heap.kmalloc(1 << 16, Gfp::KERNEL)];
            let routes = objects.map(|object| retire(&heap, object.unwrap()));
            heap.reap();
            drop(Hoard::new(&heap, Gfp::ZERO));
            // SAFETY: we have been reading since before they were freed.
            assert_eq!(routes.map(|route| unsafe { route.read() }), [[7; 100]; 2]);
        });
        cache.destroy().unwrap();
    });
}

#[test]
fn a_cpu_reaps_its_own_objects_and_slabs_and_any_cpu_reaps_all() {
    let heap = heap_of(2 * MIB);
    leaves_nothing(&heap, || {
        let cache =
            heap.create_cache(CacheSpec::of::<Route>("route").flags(CacheFlags::NO_MERGE)).unwrap();
        let defer =
            |count| (0..count).for_each(|_| _ = retire(&heap, cache.alloc(Gfp::KERNEL).unwrap()));
        heap.platform().reading(|| {
            defer(100);
            heap.platform().on(CpuId::new(1), || defer(70));
            heap.reap_this_cpu();
            assert_eq!(cache.live_objects(), 170);
        });
        heap.reap_this_cpu();
        assert_eq!(cache.live_objects(), 70);
        heap.reap();
        assert_eq!(cache.live_objects(), 0);

        let typesafe = heap.create_cache(TYPESAFE).unwrap();
        heap.platform().reading(|| {
            // SAFETY: the object is new, and not used again.
            unsafe { typesafe.free(typesafe.alloc(Gfp::KERNEL).unwrap()) };
            typesafe.shrink();
            heap.reap_this_cpu();
            assert_eq!(typesafe.usage().slabs, 1);
        });
        heap.reap_this_cpu();
        assert_eq!(typesafe.usage().slabs, 0);
    });
}

#[test]
fn a_blocking_allocation_waits_for_a_grace_period_rather_than_fail() {
    let heap = heap_of(2 * MIB);
    let route = |gfp| heap.kmalloc(size_of::<Route>(), gfp).ok();
    leaves_nothing(&heap, || {
        thread::scope(|scope| {
            heap.platform().reading(|| {
                iter::from_fn(|| route(Gfp::NOWAIT)).for_each(|object| _ = retire(&heap, object));
                let blocked = scope.spawn(|| _ = retire(&heap, route(Gfp::KERNEL).unwrap()));
                (0..100).for_each(|_| thread::yield_now());
                assert!(!blocked.is_finished());
            });
        });
    });
}

#[test]
fn a_typesafe_cache_needs_grace_periods() {
    let (heap, memory) = (Heap::new(OneCpu::<12>), vec![0; MIB].leak());
    // SAFETY: the memory is leaked.
    unsafe { heap.add_region(Region::new(memory.as_mut_ptr(), MIB)) }.unwrap();
    assert_eq!(heap.create_cache(TYPESAFE).err(), Some(CreateError::NoGracePeriods));
}
