//! What re-entry and a panic do in each callback: see the documentation of `Hooks`.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Barrier, OnceLock};
use std::thread;

use allocator_api2::vec::Vec as HeapVec;
use lab::host::HeapBuilder;
use slub::{
    Cache, CacheSpec, ConstructedCache, Context, CpuId, Event, Gfp, Heap, Hooks, OneCpu, Options,
    Platform, Region, Report, Stat,
};

use crate::support::{
    Buffer, MIB, Scripted, TestHeap, assert_aborts, assert_sound, heap_of, layout, mapping,
    scripted, set_script, used,
};

const OPTIONS: [&str; 3] = ["", "slab_debug=FZPU", "slab_sheaves"];
const NO_UNWINDING: &str = "a callback of the heap panicked where it must not unwind";

/// Runs `body` once, from the hook of a slow path.
fn from_slow_path(heap: &'static TestHeap, body: impl FnOnce() + 'static) {
    let body = Rc::new(Cell::new(Some(body)));
    let waiting = body.clone();
    let script = move |event: Event<'_>| {
        if let Event::Step { stat: Stat::AllocSlab, .. } = event {
            waiting.take().into_iter().for_each(|body| body());
        }
    };
    let cache = Cache::with_spec(heap, CacheSpec::new("fresh", 1234)).unwrap();
    scripted(script, || cache.alloc(0_u8, Gfp::KERNEL).unwrap());
    assert!(body.take().is_none(), "the hook was not called");
}

/// Takes every path of allocating and freeing, for objects and for pages.
fn churn(heap: &TestHeap) {
    for (round, size) in [512, 4096, 20_000, 200_000].into_iter().cycle().take(8).enumerate() {
        let buffers =
            (0..(2 * MIB / size).min(1500)).map(|_| Buffer::new(heap, layout(size)).unwrap());
        let (odd, even): (Vec<_>, Vec<_>) = buffers.enumerate().partition(|(at, _)| at % 3 == 0);
        heap.platform().on(CpuId::new(round / 4), || drop(odd));
        drop(even);
    }
}

#[test]
fn a_hook_that_allocates_at_any_event_never_gets_a_live_object() {
    for options in OPTIONS {
        let heap = heap_of(16 * MIB, options);
        let live = Rc::new(RefCell::new(HashSet::new()));
        let seen = live.clone();
        let allocate = move || {
            let object = heap.kmalloc(512, Gfp::NOWAIT).unwrap();
            assert!(seen.borrow_mut().insert(object), "{object:p} has two owners");
        };
        // A hook that always allocated would take every slow path itself, before its caller could.
        let (nested, rng) = (allocate.clone(), RefCell::new(lab::rng::Rng::new(1)));
        let sometimes = move |_: Event<'_>| rng.borrow_mut().chance(50).then(&nested).unwrap_or(());
        scripted(sometimes, || (0..1000).for_each(|_| allocate()));
        assert!(live.borrow().len() > 1400, "{options}");
        assert_sound(heap);
    }
}

#[test]
fn no_hook_of_an_allocation_or_a_free_runs_in_a_critical_section() {
    for options in OPTIONS {
        let (heap, calls) = (heap_of(16 * MIB, options), Rc::new(Cell::new([0; 2])));
        let counted = calls.clone();
        set_script(Some(Rc::new(move |_| {
            let mut calls = counted.get();
            calls[usize::from(heap.platform().context() == Context::Atomic)] += 1;
            counted.set(calls);
        })));
        churn(heap);
        set_script(None);
        assert!(matches!(calls.get(), [(1000..), 0]), "{options}: {:?}", calls.get());
    }
}

#[test]
fn a_hook_that_keeps_its_last_message_leaks_nothing() {
    for options in OPTIONS {
        let heap = heap_of(16 * MIB, options);
        let (before, last) = (used(heap), RefCell::new(None));
        let log =
            move |_: Event<'_>| drop(last.replace(Some(Buffer::new(heap, layout(512)).unwrap())));
        scripted(log, || (churn(heap), heap.reclaim()));
        assert_eq!(used(heap), before, "{options}");
    }
}

#[test]
fn a_hook_of_a_slow_path_may_do_what_its_caller_could() {
    let heap = heap_of(MIB, "");
    let cache: &Cache<'_, [u8; 700], _, _> = Box::leak(Box::new(Cache::new(heap, "old").unwrap()));
    let object = cache.alloc([0; 700], Gfp::KERNEL).unwrap();
    from_slow_path(heap, move || {
        heap.create_cache(CacheSpec::new("new", 8)).unwrap().destroy().unwrap();
        drop(heap.register_shrinker(&|| 0).unwrap());
        drop(cache.alloc([0; 700], Gfp::ATOMIC).unwrap());
        drop(object);
        heap.reclaim();
        assert_eq!(cache.view().usage().slabs, 0);
    });
    assert_sound(heap);
}

/// Each thread starts one heap, and then works it, while its hooks allocate in the other.
#[test]
fn the_hooks_of_two_heaps_may_use_each_other() {
    for options in OPTIONS.into_iter().cycle().take(6) {
        let builder = HeapBuilder::new(1, 1).options(Options::parse(options).unwrap());
        let heaps =
            [(); 2].map(|()| &*Box::leak(Box::new(builder.build(Scripted::default()).unwrap())));
        let start = Barrier::new(2);
        thread::scope(|scope| {
            for [own, other] in [heaps, [heaps[1], heaps[0]]] {
                let start = &start;
                scope.spawn(move || {
                    let log = move |_: Event<'_>| drop(Buffer::new(other, layout(4096)).unwrap());
                    start.wait();
                    let fill =
                        || (0..500).map(|_| Buffer::new(own, layout(4096))).collect::<Vec<_>>();
                    scripted(log, || drop(fill()));
                });
            }
        });
        heaps.into_iter().for_each(assert_sound);
    }
}

#[test]
fn a_hook_that_panics_unwinds() {
    let heap = heap_of(MIB, "");
    let cache = Cache::new(heap, "unlucky").unwrap();
    let panics = |event: Event<'_>| {
        if let Event::Step { stat: Stat::FreeFastpath, .. } = event {
            resume_unwind(Box::new(()));
        }
    };
    let object = cache.alloc([0_u8; 700], Gfp::KERNEL).unwrap();
    assert!(catch_unwind(AssertUnwindSafe(|| scripted(panics, || drop(object)))).is_err());
    assert_eq!(cache.view().live_objects(), 0);
    assert_sound(heap);
}

#[test]
fn a_hook_that_panics_in_a_flush_aborts() {
    assert_aborts(NO_UNWINDING, || {
        let heap = heap_of(MIB, "");
        drop(Buffer::new(heap, layout(8)));
        _ = catch_unwind(AssertUnwindSafe(|| {
            scripted(|_| panic!("over budget"), || heap.reclaim())
        }));
    });
}

#[test]
fn a_hook_does_not_unwind_out_of_the_global_allocator() {
    assert_aborts("over budget", || {
        let heap = heap_of(MIB, "");
        let allocate = || scripted(|_| panic!("over budget"), || Buffer::new(heap, layout(8)));
        _ = catch_unwind(AssertUnwindSafe(allocate));
    });
}

/// The vector would keep the pointer that was freed.
#[test]
fn a_hook_does_not_unwind_out_of_a_resize_that_has_freed() {
    assert_aborts(NO_UNWINDING, || {
        let mut bytes =
            HeapVec::<u8, _>::with_capacity_in(8, heap_of(MIB, "").allocator(Gfp::KERNEL));
        let panics = |event: Event<'_>| {
            assert!(!matches!(event, Event::Step { stat: Stat::FreeFastpath, .. }));
        };
        _ = catch_unwind(AssertUnwindSafe(|| scripted(panics, || bytes.reserve(100))));
    });
}

#[test]
fn a_constructor_that_panics_loses_no_page() {
    let heap = heap_of(MIB, "");
    let spec = CacheSpec::new("doomed", 64).constructor(|_| resume_unwind(Box::new(())));
    let cache = heap.create_cache(spec).unwrap();
    let before = used(heap);
    assert!(catch_unwind(AssertUnwindSafe(|| cache.alloc(Gfp::KERNEL))).is_err());
    assert_eq!(used(heap), before);
    assert!(cache.destroy().is_ok());
}

#[test]
fn a_destructor_may_allocate_and_asks_in_vain_for_what_would_wait() {
    static HEAP: OnceLock<&TestHeap> = OnceLock::new();
    struct Busy(Option<Cache<'static, [u8; 999], lab::host::Host, Scripted>>);
    impl Drop for Busy {
        fn drop(&mut self) {
            let heap = *HEAP.get().unwrap();
            assert_eq!(heap.platform().context(), Context::Atomic);
            self.0.as_ref().unwrap().alloc([0; 999], Gfp::ATOMIC).unwrap();
            heap.caches().for_each(|cache| (cache.shrink(), _ = cache.validate()).0);
            heap.reclaim();
            heap.rcu_barrier();
            self.0 = None;
        }
    }
    let heap = *HEAP.get_or_init(|| heap_of(MIB, ""));
    let build = |_| Ok(Busy(Cache::new(*HEAP.get().unwrap(), "inner").ok()));
    let outer = ConstructedCache::new(heap, "outer", build).unwrap();
    drop(outer.alloc(Gfp::KERNEL).unwrap());
    outer.view().shrink();
    assert_eq!(outer.view().usage().slabs, 0);
    assert_sound(heap);
}

/// Its message needs the very cache whose damage it is about.
#[test]
fn a_report_may_use_a_heap_without_other_hooks() {
    struct Console;
    static HEAP: Heap<OneCpu, Console> = Heap::with_hooks(OneCpu, Console);
    static SEEN: OnceLock<(String, usize)> = OnceLock::new();
    impl Hooks for Console {
        fn report(&self, report: &Report<'_>) {
            drop(Buffer::new(&HEAP, layout(64)).unwrap());
            let cache = HEAP.caches().find(|cache| cache.name() == "kmalloc-64").unwrap();
            assert_eq!(cache.validate(), 1);
            SEEN.set((report.to_string(), cache.usage().active_objects)).unwrap();
        }
    }
    // SAFETY: the mapping is new, and the byte too many lands in the red zone.
    unsafe {
        HEAP.add_region(Region::new(mapping(MIB), MIB)).unwrap();
        HEAP.start(Options::parse("slab_debug").unwrap()).unwrap();
        let object = HEAP.kmalloc(64, Gfp::KERNEL).unwrap();
        object.write_bytes(0, 65);
        HEAP.kfree(object.as_ptr());
    }
    let (text, live) = SEEN.get().unwrap();
    assert!(text.contains("+64  00 cc cc") && *live == 1, "{live} live after {text}");
    HEAP.check().unwrap();
}

/// Linux saves a stack there, which can take pages and so allocate objects.
#[test]
fn a_platform_may_allocate_while_it_finds_a_call_site() {
    static HEAP: Heap<Depot> = Heap::new(Depot);
    static SAVING: AtomicBool = AtomicBool::new(true);
    struct Depot;
    // SAFETY: only this test's thread uses it.
    unsafe impl Platform for Depot {
        slub_tests::one_thread!();

        fn call_site(&self) -> u64 {
            if !SAVING.swap(true, Relaxed) {
                drop(Buffer::new(&HEAP, layout(64)).unwrap());
                SAVING.store(false, Relaxed);
            }
            7
        }
    }
    // SAFETY: the mapping is new.
    unsafe { HEAP.add_region(Region::new(mapping(MIB), MIB)) }.unwrap();
    HEAP.start(Options::parse("slab_debug=U").unwrap()).unwrap();
    SAVING.store(false, Relaxed);
    drop((0..100).map(|_| Buffer::new(&HEAP, layout(64)).unwrap()).collect::<Vec<_>>());
    HEAP.check().unwrap();
}
