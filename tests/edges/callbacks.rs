//! What re-entry and a panic do in each callback: the table in the documentation of `Hooks`.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::sync::OnceLock;

use allocator_api2::vec::Vec as HeapVec;
use slub::{
    Cache, CacheSpec, ConstructedCache, Context, CreateError, Event, Gfp, Heap, Hooks, OneCpu,
    Options, Platform, Region, Report, Stat,
};

use crate::support::{
    Buffer, MIB, PAGE, TestHeap, assert_aborts, assert_sound, heap_of, layout, mapping, scripted,
    used,
};

const NO_UNWINDING: &str = "a callback of the heap panicked where it must not unwind";

/// Runs `body` once, from a hook inside a critical section.
fn from_inside(heap: &'static TestHeap, body: impl FnOnce() + 'static) {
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

#[test]
fn a_hook_that_allocates_at_any_event_never_gets_a_live_object() {
    for options in ["", "slab_debug=FZPU", "slab_sheaves"] {
        let heap = heap_of(16 * MIB, options);
        let (live, refused) = (Rc::new(RefCell::new(HashSet::new())), Rc::new(Cell::new(0)));
        let (seen, count) = (live.clone(), refused.clone());
        let allocate = move || match heap.kmalloc(512, Gfp::NOWAIT) {
            Ok(object) => assert!(seen.borrow_mut().insert(object), "{object:p} has two owners"),
            Err(_) => count.update(|count| count + 1),
        };
        // A hook that always allocated would take every slow path itself, before its caller could.
        let (nested, rng) = (allocate.clone(), RefCell::new(lab::rng::Rng::new(1)));
        let sometimes = move |_: Event<'_>| rng.borrow_mut().chance(50).then(&nested).unwrap_or(());
        scripted(sometimes, || (0..1000).for_each(|_| allocate()));
        assert!(live.borrow().len() > 1400 && refused.get() > 0, "{options}");
        assert_sound(heap);
    }
}

#[test]
fn inside_a_critical_section_the_global_allocator_gives_pages() {
    let heap = heap_of(MIB, "slab_debug=FZPU");
    let before = used(heap);
    let kept = Rc::new(Cell::new(None));
    let keeper = kept.clone();
    from_inside(heap, move || {
        let mut message = Buffer::new(heap, layout(10)).unwrap();
        message.resize(3 * PAGE).unwrap();
        keeper.set(Buffer::new(heap, layout(100)));
    });
    let mut kept = kept.take().unwrap();
    assert_eq!(kept.resize(128), Some(false));
    assert_eq!(kept.resize(300), Some(true));
    drop(kept);
    assert_eq!(used(heap), before);
}

#[test]
fn inside_a_critical_section_other_calls_fail_leak_or_do_nothing() {
    let heap = heap_of(MIB, "");
    let cache: &Cache<'_, [u8; 700], _, _> = Box::leak(Box::new(Cache::new(heap, "old").unwrap()));
    let object = cache.alloc([0; 700], Gfp::KERNEL).unwrap();
    let empty = heap.create_cache(CacheSpec::new("empty", 900)).unwrap();
    let returned = Rc::new(Cell::new(None));
    let keeper = returned.clone();
    from_inside(heap, move || {
        assert!(
            cache.alloc([0; 700], Gfp::ATOMIC).is_err() && heap.kmalloc(8, Gfp::ATOMIC).is_err()
        );
        assert_eq!(
            heap.create_cache(CacheSpec::new("new", 8)).unwrap_err(),
            CreateError::Reentered
        );
        assert!(heap.register_shrinker(&|| 0).is_err());
        drop(object);
        [Heap::reclaim, Heap::reap, Heap::rcu_barrier, Heap::flush_this_cpu]
            .iter()
            .for_each(|call| call(heap));
        cache.view().shrink();
        keeper.set(empty.destroy().err());
        assert!(catch_unwind(AssertUnwindSafe(|| cache.view().usage())).is_err());
    });
    assert_eq!(cache.view().live_objects(), 1);
    assert!(cache.view().cpus().any(|cpu| cpu.slab().is_some()), "a hook flushed its CPU");
    assert!(returned.take().unwrap().0.destroy().is_ok());
    assert_sound(heap);
}

#[test]
fn a_hook_that_panics_outside_a_critical_section_unwinds() {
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
fn a_hook_that_panics_inside_a_critical_section_aborts() {
    assert_aborts(NO_UNWINDING, || from_inside(heap_of(MIB, ""), || panic!("over budget")));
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
    struct Busy(Option<Cache<'static, [u8; 999], lab::host::Host, crate::support::Scripted>>);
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

/// The report is made under the lock of the very cache that its message needs.
#[test]
fn a_report_may_allocate_in_a_heap_without_other_hooks() {
    struct Console;
    static HEAP: Heap<OneCpu, Console> = Heap::with_hooks(OneCpu, Console);
    static SERVED: OnceLock<(bool, bool)> = OnceLock::new();
    impl Hooks for Console {
        const CALLBACKS: bool = false;

        fn report(&self, _: &Report<'_>) {
            let served = Buffer::new(&HEAP, layout(64)).is_some();
            SERVED.set((served, HEAP.kmalloc(64, Gfp::KERNEL).is_ok())).unwrap();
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
    assert_eq!(SERVED.get(), Some(&(true, false)));
    HEAP.check().unwrap();
}
