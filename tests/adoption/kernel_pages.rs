//! A heap on [`KernelPages`].

use std::alloc::{GlobalAlloc, Layout};
use std::collections::BTreeSet;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use slub::{
    AllocError, CacheFlags, CacheSpec, CacheView, CpuId, CreateError, Fault, Gfp, Heap, Hooks,
    KernelPages, Mapper, NodeId, Options, Order, RawCache, Region, RegionError, Report, Vmalloc,
};

use crate::machines::{churn, leak};
use crate::mock_kernel::{CPUS, Kernel, MEMALLOC};
use crate::support::{MIB, PAGE};

/// Keeps each report's first fault, and the site of its object's allocation.
#[derive(Default)]
struct Reports(Mutex<Vec<(Fault, Option<u64>)>>);

struct Reporting(Reports, &'static Kernel);

impl slub::Config for Reporting {
    type Engine = slub::PerCache;
    type Pages = Kernel;
    type Hooks = Reports;

    fn hooks(&self) -> &Reports {
        &self.0
    }

    fn pages(&self) -> &Kernel {
        self.1
    }
}

impl Hooks for Reports {
    fn report(&self, report: &Report<'_>) {
        let site = report.allocated.map(|track| track.site);
        self.0.lock().unwrap().push((report.faults().next().unwrap(), site));
    }
}

type KernelHeap = Heap<&'static Kernel, Reporting>;

fn unstarted(nodes: usize, has_area: bool) -> KernelHeap {
    let kernel = Kernel::leak(nodes, has_area);
    Heap::with_hooks(kernel, Reporting(Reports::default(), kernel))
}

fn heap(nodes: usize, options: &'static str) -> KernelHeap {
    let heap = unstarted(nodes, true);
    heap.start(Options::parse(options).unwrap()).unwrap();
    heap
}

fn spec(size: usize) -> CacheSpec<'static> {
    CacheSpec::new("test", size).flags(CacheFlags::NO_MERGE)
}

/// The blocks with a tag, which leaves out the pages of descriptors, once all stock is given back.
#[track_caller]
fn settled(heap: &KernelHeap) -> usize {
    heap.reclaim();
    heap.check().unwrap();
    assert_eq!(*heap.hooks().0.lock().unwrap(), []);
    heap.platform().books().held.values().filter(|held| held.tag.is_some()).count()
}

fn free_all(heap: &KernelHeap, objects: impl IntoIterator<Item = NonNull<u8>>) {
    for object in objects {
        let tag = heap.platform().find(object.addr().get()).unwrap();
        // SAFETY: tests pass each live object once.
        unsafe { heap.kfree_tagged(object, tag) };
    }
}

#[test]
fn the_kernel_is_told_the_callers_flags_and_the_cache_and_has_the_last_word() {
    let heap = heap(1, "");
    let flags = CacheFlags::CACHE_DMA | CacheFlags::RECLAIM_ACCOUNT;
    let cache = heap.create_cache(spec(2000).flags(flags).tag(77)).unwrap();
    heap.platform().books().allowance = Some(0);
    heap.platform().books().requests.clear();

    let gfp = Gfp::KERNEL.with_kernel_bits(0x2f_0001);
    assert!(cache.alloc(gfp | Gfp::ZERO).is_err());
    let asked = std::mem::take(&mut heap.platform().books().requests);
    let orders = Vec::from_iter(asked.iter().map(|it| (it.order, it.fallback)));
    assert_eq!(orders, [(cache.layout().order, Some(Order::ZERO)), (Order::ZERO, None)]);
    for request in asked {
        assert_eq!((request.gfp, request.cache_tag), (gfp | Gfp::DMA, 77));
        assert_eq!(request.cache_flags, flags | CacheFlags::NO_MERGE);
    }
}

#[test]
fn metadata_grows_with_the_slabs_and_is_reused() {
    let heap = heap(1, "");
    assert!(heap.caches().all(|cache| !cache.is_kmalloc()));
    let before = settled(&heap);
    let tables = || heap.platform().books().held.values().filter(|it| it.tag.is_none()).count();
    assert_eq!(tables(), 2);
    for _ in 0..3 {
        let cache = heap.create_cache(spec(64)).unwrap();
        let objects = Vec::from_iter((0..630 * 64).map(|_| cache.alloc(Gfp::KERNEL).unwrap()));
        assert_eq!((cache.all_slabs().count(), tables()), (630, 12));
        heap.check().unwrap();
        free_all(&heap, objects);
        cache.destroy().unwrap();
        assert_eq!(settled(&heap), before);
    }
}

#[test]
fn a_failure_of_any_request_leaks_nothing() {
    for allowance in 0..12 {
        let heap = unstarted(2, true);
        heap.platform().books().allowance = Some(allowance);
        let cache = heap.create_cache(spec(64));
        let objects =
            cache.iter().flat_map(|cache| std::iter::from_fn(|| cache.alloc(Gfp::KERNEL).ok()));
        free_all(&heap, Vec::from_iter(objects));
        drop(cache);
        heap.platform().books().allowance = None;
        drop(heap.create_cache(spec(64)).unwrap());
        assert_eq!(settled(&heap), settled(&self::heap(2, "")), "{allowance}");
    }
}

#[test]
fn the_checker_finds_a_tag_that_the_kernel_has_lost() {
    let heap = heap(1, "");
    let object = heap.create_cache(spec(64)).unwrap().alloc(Gfp::KERNEL).unwrap();
    heap.platform().books().held.get_mut(&object.addr().get()).unwrap().tag = None;
    assert_eq!(heap.check().unwrap_err().address, Some(object.addr().get()));
}

#[test]
fn kmalloc_pages_and_the_global_allocator_use_the_kernels_pages_with_or_without_an_area() {
    for has_area in [true, false] {
        let heap = unstarted(1, has_area);
        free_all(&heap, heap.kmalloc(8, Gfp::KERNEL));
        let before = settled(&heap);
        assert!(heap.caches().all(|cache| cache.has_per_cpu_data()));
        for size in [100, 9000, 200_000, 4 << 20] {
            let layout = Layout::from_size_align(size, 8).unwrap();
            // SAFETY: each block is live and has its size, and is freed once.
            unsafe {
                let object = heap.kzalloc(size, Gfp::KERNEL).unwrap();
                assert_eq!(heap.ksize(object.as_ptr()), heap.kmalloc_size_roundup(size));
                heap.kfree(object.as_ptr());
                let block = heap.alloc(layout);
                block.write_bytes(7, size);
                let block = heap.realloc(block, layout, size / 3);
                assert_eq!(block.add(size / 3 - 1).read(), 7);
                heap.dealloc(block, Layout::from_size_align(size / 3, 8).unwrap());
                heap.free_pages(
                    heap.alloc_pages(Order::new(2).unwrap(), Gfp::KERNEL, None).unwrap(),
                );
            }
        }
        assert_eq!(settled(&heap), before);
        let region = Region::new(leak(MIB), MIB);
        // SAFETY: the memory is leaked.
        assert_eq!(unsafe { heap.add_region(region) }, Err(RegionError::HasKernelPages));
    }
}

#[test]
fn layouts_of_any_size_and_alignment_give_their_pages_back() {
    let heap = heap(1, "");
    free_all(&heap, heap.kmalloc(8, Gfp::KERNEL));
    let before = settled(&heap);
    assert_eq!(churn(&heap, 64 * PAGE, 1), 2000);
    assert_eq!(settled(&heap), before);
}

#[test]
fn vmalloc_takes_its_frames_from_the_kernel() {
    struct NoTables;
    // SAFETY: no test reads or writes through the window.
    unsafe impl Mapper for NoTables {
        unsafe fn map(&self, _: usize, _: NonNull<u8>, _: Gfp) -> Result<(), AllocError> {
            Ok(())
        }
        unsafe fn unmap(&self, _: usize) {}
        fn flush(&self, _: Range<usize>) {}
    }
    let heap = heap(1, "");
    let before = settled(&heap);
    // SAFETY: no test reads or writes through the window.
    let window = unsafe { Vmalloc::new(&heap, NoTables, ptr::without_provenance_mut(MIB), MIB) };
    window.vmalloc(100 * PAGE, Gfp::KERNEL).unwrap();
    assert!(settled(&heap) >= before + 100);
}

#[test]
fn a_slab_from_the_reserve_is_kept_for_those_who_may_use_it() {
    let entitled = Gfp::ATOMIC.with_kernel_bits(MEMALLOC);
    for options in ["", "slab_debug=FZ"] {
        let heap = heap(1, options);
        let cache = heap.create_cache(spec(64)).unwrap();
        let slab_of =
            |gfp| cache.slab_at(cache.alloc(gfp).unwrap().addr().get()).unwrap().address();
        // Whoever got the pages has one object, and the rest is not left for the fast path.
        heap.platform().gives_reserve.store(true, Relaxed);
        let reserve = slab_of(Gfp::KERNEL);
        heap.platform().gives_reserve.store(false, Relaxed);
        assert!((0..200).all(|_| slab_of(Gfp::KERNEL) != reserve), "{options}");
        assert!((0..200).any(|_| slab_of(entitled) == reserve), "{options}");
        heap.check().unwrap();
    }
}

#[test]
fn a_reserve_slab_that_a_cpu_holds_is_given_up_by_the_slow_path() {
    let heap = heap(1, "");
    let cache = heap.create_cache(spec(64)).unwrap();
    let fill = |gfp| Vec::from_iter((0..64).map(|_| cache.alloc(gfp).unwrap()));
    heap.platform().gives_reserve.store(true, Relaxed);
    let [full, active] = [(); 2].map(|()| fill(Gfp::ATOMIC.with_kernel_bits(MEMALLOC)));
    heap.platform().gives_reserve.store(false, Relaxed);
    // One joins this CPU's partial list, and the other, its own slab, gets a remote free.
    free_all(&heap, [full[0]]);
    heap.platform().host.on(CpuId::new(1), || free_all(&heap, [active[0]]));
    assert!(fill(Gfp::KERNEL).iter().all(|object| ![full[0], active[0]].contains(object)));
    assert_eq!(cache.usage().partial_slabs, 2);
}

#[test]
fn no_object_of_the_reserve_reaches_an_ordinary_caller_through_a_sheaf() {
    for (nodes, in_bulk) in [(1, false), (1, true), (2, false)] {
        let heap = heap(nodes, "slab_sheaves");
        let cache = heap.create_cache(spec(64)).unwrap();
        // Naming the node goes round the sheaves, and leaves this CPU with the rest of the slab.
        let entitled = || cache.alloc_node(Gfp::ATOMIC.with_kernel_bits(MEMALLOC), NodeId::new(0));
        heap.platform().gives_reserve.store(true, Relaxed);
        let [kept, mut freed @ ..] = [(); 9].map(|()| entitled().unwrap());
        heap.platform().gives_reserve.store(false, Relaxed);
        if in_bulk {
            // SAFETY: they are live, and not used again.
            unsafe { cache.free_bulk(&mut freed) };
        } else {
            free_all(&heap, freed);
        }

        let slab_of = |object: NonNull<u8>| cache.slab_at(object.addr().get()).unwrap().address();
        let ordinary = Vec::from_iter((0..200).map(|_| cache.alloc(Gfp::KERNEL).unwrap()));
        assert!(ordinary.iter().all(|&object| slab_of(object) != slab_of(kept)));
        free_all(&heap, ordinary);
        assert!(cache.cpus().any(|cpu| cpu.sheaves()[0].is_some()));
        free_all(&heap, [kept]);
        cache.destroy().unwrap();
        settled(&heap);
    }
}

#[test]
fn another_nodes_partial_slab_is_chosen_by_the_callers_policy_and_cpuset() {
    let [_, near, middle, far] = [0, 1, 2, 3].map(NodeId::new);
    for options in ["", "slab_sheaves", "slab_debug=FZ"] {
        for (policy, forbidden, expected) in
            [(None, None, near), (Some(far), None, far), (None, Some(near), middle)]
        {
            let heap = heap(4, options);
            let cache = heap.create_cache(spec(256)).unwrap();
            cache.set_remote_node_defrag_ratio(1024);
            for node in [near, middle, far] {
                let objects = (0..2000).map(|_| cache.alloc_node(Gfp::KERNEL, node).unwrap());
                free_all(&heap, Vec::from_iter(objects).into_iter().step_by(2));
            }
            cache.shrink();
            heap.platform().books().policy = policy;
            heap.platform().books().forbidden = forbidden;
            let objects = (0..300).map(|_| cache.alloc(Gfp::KERNEL).unwrap());
            let nodes = BTreeSet::from_iter(objects.map(|it| heap.platform().node_at(it)));
            assert_eq!(Vec::from_iter(nodes), [expected], "{options}");
        }
    }
}

#[test]
fn the_count_of_active_objects_holds_while_another_cpu_cycles_the_partial_list() {
    const LIVE: usize = 20_000;
    let heap = heap(1, "");
    let cache = heap.create_cache(spec(256)).unwrap();
    let alloc = |count| Vec::from_iter((0..count).map(|_| cache.alloc(Gfp::KERNEL).unwrap()));
    free_all(&heap, alloc(2 * LIVE).into_iter().step_by(2));
    cache.shrink();
    assert_eq!((cache.usage().active_objects, cache.usage().active_in_partial), (LIVE, LIVE));

    thread::scope(|scope| {
        let churner = scope.spawn(|| {
            heap.platform().host.move_to(CpuId::new(1));
            (0..300).for_each(|_| free_all(&heap, alloc(400)));
        });
        while !churner.is_finished() {
            let active = cache.usage().active_objects;
            assert!((LIVE..LIVE + LIVE / 20).contains(&active), "{active}");
        }
    });
}

#[test]
fn objects_come_from_the_node_that_is_asked_for_or_the_cpus_own() {
    let heap = heap(4, "");
    let cache = heap.create_cache(spec(64)).unwrap();
    for node in NodeId::all(4) {
        let asked = cache.alloc_part(10, Gfp::KERNEL, Some(node)).unwrap();
        let own = heap.platform().host.on(CpuId::new(node.index()), || cache.alloc(Gfp::KERNEL));
        assert_eq!([asked, own.unwrap()].map(|it| heap.platform().node_at(it)), [node; 2]);
    }
    let page = heap.alloc_pages(Order::ZERO, Gfp::KERNEL, Some(NodeId::new(9))).unwrap();
    assert_eq!(heap.platform().node_at(page), NodeId::new(0));
    heap.check().unwrap();
}

#[test]
fn caches_past_the_area_get_the_kernels_per_cpu_memory_and_give_it_back() {
    let heap = heap(1, "");
    let caches = Vec::from_iter((0..100).map(|_| heap.create_cache(spec(64)).unwrap()));
    assert!(caches.iter().all(|cache| cache.has_per_cpu_data()));
    assert!(heap.platform().books().slots.len() > 60);
    for cpu in CpuId::all(CPUS) {
        let objects = caches.iter().map(|cache| cache.alloc(Gfp::KERNEL).unwrap());
        free_all(&heap, heap.platform().host.on(cpu, || Vec::from_iter(objects)));
    }
    heap.check().unwrap();
    drop(caches);
    assert_eq!(heap.platform().books().slots.len(), 0);
}

#[test]
fn another_cpu_can_flush_one_that_is_offline() {
    for options in ["", "slab_sheaves"] {
        let (heap, dead) = (heap(1, options), CpuId::new(2));
        let cache = heap.create_cache(spec(64)).unwrap();
        cache.set_cpu_partial(100_000).unwrap();
        heap.platform().host.on(dead, || {
            free_all(&heap, Vec::from_iter((0..10_000).map(|_| cache.alloc(Gfp::KERNEL).unwrap())));
        });
        let holds = |cache: &CacheView<'_, &Kernel, Reporting>| {
            let cpu = cache.cpus().nth(dead.index()).unwrap();
            cpu.slab().is_some() || cpu.partial().count() > 0 || cpu.sheaves()[0].is_some()
        };
        assert!(holds(&cache));
        // SAFETY: no thread is on that CPU.
        unsafe { heap.flush_offline_cpu(dead) };
        assert!(heap.caches().all(|cache| !holds(&cache)), "{options}");
        heap.check().unwrap();
    }
}

#[test]
fn many_cpus_make_and_free_slabs_at_once() {
    let heap = unstarted(2, true);
    let churn = |cpu| {
        heap.platform().host.move_to(cpu);
        for size in (1..40).map(|step| step * 300) {
            let objects =
                Vec::from_iter((0..100).map(|_| heap.kmalloc(size, Gfp::KERNEL).unwrap()));
            // SAFETY: each is live, and freed once.
            objects.iter().for_each(|object| unsafe { heap.kfree(object.as_ptr()) });
        }
    };
    thread::scope(|scope| CpuId::all(CPUS).for_each(|cpu| _ = scope.spawn(move || churn(cpu))));
    settled(&heap);
    assert!(heap.leaks().to_string().ends_with(" 0  in all\n"));
}

#[test]
fn a_kernels_own_kmalloc_class_guards_what_was_not_asked_for_and_names_the_site() {
    let heap = heap(1, "slab_debug=P");
    let checks = CacheFlags::CONSISTENCY_CHECKS | CacheFlags::RED_ZONE | CacheFlags::STORE_USER;
    let cache =
        heap.create_cache(spec(64).flags(checks).for_kmalloc().ignoring_slab_debug()).unwrap();
    assert_eq!(cache.flags(), checks | CacheFlags::NO_MERGE);
    let alloc = |size| cache.alloc_part(size, Gfp::KERNEL | Gfp::ZERO, None).unwrap();
    free_all(&heap, [alloc(usize::MAX), alloc(0)]);
    settled(&heap);

    let object = heap.platform().host.on(CpuId::new(3), || alloc(18));
    // SAFETY: the byte is in the object's slot.
    unsafe { object.add(18).write(0) };
    // SAFETY: the object is live.
    assert_eq!(unsafe { heap.size_in_use(object.as_ptr()) }, 18);
    free_all(&heap, [object]);
    let [(fault, site)] = heap.hooks().0.lock().unwrap()[..] else { panic!("one report") };
    assert_eq!((&*fault.to_string(), site), ("kmalloc Redzone overwritten", Some(u64::MAX - 3)));
}

#[test]
fn a_type_safe_cache_writes_only_the_word_that_it_was_given() {
    let heap = heap(1, "");
    let type_safe = spec(64).flags(CacheFlags::TYPESAFE_BY_RCU);
    assert_eq!(heap.create_cache(type_safe).unwrap().layout().size, 72);
    for offset in [4, 64, usize::MAX - 7] {
        let refused = heap.create_cache(type_safe.free_pointer_at(offset));
        assert_eq!(refused.unwrap_err(), CreateError::BadFreePointer);
    }
    let cache = heap.create_cache(type_safe.free_pointer_at(56)).unwrap();
    let object = cache.alloc(Gfp::KERNEL).unwrap();
    // SAFETY: the object has 64 bytes, and stays mapped.
    let words = unsafe {
        object.cast().write([7_u64; 8]);
        cache.free(object);
        object.cast::<[u64; 8]>().read()
    };
    assert_eq!((cache.layout().size, &words[..7]), (64, &[7; 7][..]));
    assert_ne!(words[7], 7);
}

#[test]
fn a_c_constructor_runs_and_a_raw_handle_is_the_same_cache() {
    extern "C" fn mark(object: NonNull<u8>) {
        // SAFETY: the heap passes an unused object.
        unsafe { object.write(42) };
    }
    let heap = heap(1, "");
    let raw = heap.create_cache(spec(60).c_constructor(mark).tag(5)).unwrap().into_raw();
    // SAFETY: it is of this heap, and made a handle once.
    let cache = unsafe { RawCache::from_raw(&heap, raw) };
    // SAFETY: the object is live.
    assert_eq!((unsafe { cache.alloc(Gfp::KERNEL).unwrap().read() }, cache.tag()), (42, 5));
    assert!(!cache.raise_object_size(64));
}

#[test]
fn objects_grow_into_their_padding_and_are_then_zeroed_whole() {
    let heap = heap(1, "");
    let cache = heap.create_cache(spec(100).align(64)).unwrap();
    assert_eq!([129, 128, 8].map(|size| cache.raise_object_size(size)), [false, true, true]);
    for _ in 0..2 {
        let object = cache.alloc(Gfp::KERNEL | Gfp::ZERO).unwrap();
        // SAFETY: the object is live, and has 128 bytes.
        assert_eq!(unsafe { object.cast().replace([1_u8; 128]) }, [0; 128]);
        free_all(&heap, [object]);
    }
}

#[test]
fn a_shrinker_is_called_when_the_kernel_refuses() {
    let heap = heap(1, "");
    let cache = heap.create_cache(spec(4096)).unwrap();
    heap.platform().books().allowance = Some(0);
    let relent = || heap.platform().books().allowance.take().into_iter().count();
    assert!(cache.alloc(Gfp::KERNEL).is_err());
    relent();
    let served = heap.with_shrinker(&relent, || {
        heap.platform().books().allowance = Some(0);
        [Gfp::ATOMIC, Gfp::KERNEL].map(|gfp| cache.alloc(gfp).is_ok())
    });
    assert_eq!(served, Ok([false, true]));
}
