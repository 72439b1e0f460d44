//! Shrinkers that use the heap, lie or panic, and what calling them costs.

use std::cell::Cell;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::{iter, thread};

use slub::{
    AllocError, Cache, Config, Event, Gfp, Heap, Mapper, Mempool, OneCpu, Order, Platform, RcuHead,
    Region, Stat, Vmalloc,
};

use crate::support::{Buffer, MIB, PAGE, assert_sound, heap_of, hoard, layout, mapping, scripted};

/// `OneCpu` has no task ids.
fn anonymous_heap() -> &'static Heap<OneCpu> {
    let heap = Box::leak(Box::new(Heap::new(OneCpu)));
    // SAFETY: the mapping is new.
    unsafe { heap.add_region(Region::new(mapping(MIB), MIB)) }.unwrap();
    heap
}

fn exhaust(heap: &Heap<impl Platform, impl Config>) {
    while heap.alloc_pages(Order::ZERO, Gfp::KERNEL, None).is_ok() {}
}

#[test]
fn a_mapper_may_allocate_under_reclaim() {
    struct Hungry<'h, P, C>(&'h Heap<P, C>, AtomicUsize);
    // SAFETY: nothing reads or writes through the window.
    unsafe impl<P: Platform, C: Config> Mapper for Hungry<'_, P, C> {
        unsafe fn map(&self, _: usize, _: NonNull<u8>, _: Gfp) -> Result<(), AllocError> {
            Ok(())
        }
        unsafe fn unmap(&self, _: usize) {}
        fn flush(&self, _: Range<usize>) {
            self.1.fetch_add(self.0.kmalloc(3 * PAGE, Gfp::KERNEL).is_err().into(), Relaxed);
        }
    }
    fn run(heap: &Heap<impl Platform, impl Config>) {
        // SAFETY: nothing reads or writes through the window, and the area is freed once.
        let window = unsafe {
            let window = Vmalloc::new(heap, Hungry(heap, 0.into()), ptr::null_mut(), MIB);
            window.vfree_atomic(window.vmalloc(PAGE, Gfp::KERNEL).unwrap());
            window
        };
        heap.with_shrinker(&window, || exhaust(heap)).unwrap();
        assert_eq!((window.usage().areas, window.mapper().1.load(Relaxed)), (0, 1));
    }
    run(heap_of(MIB, ""));
    run(anonymous_heap());
}

#[test]
fn a_shrinker_may_add_and_remove_shrinkers_and_itself() {
    fn run(heap: &'static Heap<impl Platform, impl Config>) {
        let (guards, calls): &(Mutex<Vec<_>>, AtomicUsize) = Box::leak(Box::default());
        fn unused() -> usize {
            unreachable!("it was removed")
        }
        let first = Box::leak(Box::new(move || {
            calls.fetch_add(1, Relaxed);
            let removed = guards.lock().unwrap().drain(..).count();
            // This one's node lies where the running shrinker's did.
            heap.with_shrinker(&unused, || ()).unwrap();
            removed
        }));
        guards.lock().unwrap().extend([
            heap.register_shrinker(&unused).unwrap(),
            heap.register_shrinker(first).unwrap(),
        ]);
        exhaust(heap);
        assert_eq!(calls.load(Relaxed), 1);
        heap.check().unwrap();
    }
    run(heap_of(MIB, ""));
    run(anonymous_heap());
}

#[test]
fn shrinkers_are_called_again_after_one_has_panicked() {
    let (heap, calls) = (heap_of(MIB, ""), AtomicUsize::new(0));
    let shrinker =
        || if calls.fetch_add(1, Relaxed) == 0 { resume_unwind(Box::new(())) } else { 0 };
    let twice = || [(); 2].map(|()| catch_unwind(AssertUnwindSafe(|| exhaust(heap))).is_ok());
    assert_eq!(heap.with_shrinker(&shrinker, twice), Ok([false, true]));
    assert!(calls.load(Relaxed) > 1);
    assert_sound(heap);
}

#[test]
fn a_shrinker_that_frees_nothing_is_not_believed_for_ever() {
    let (heap, calls) = (heap_of(MIB, ""), AtomicUsize::new(0));
    heap.with_shrinker(&|| calls.fetch_add(1, Relaxed) + 1, || exhaust(heap)).unwrap();
    assert!((1024..100_000).contains(&calls.load(Relaxed)));
}

#[test]
fn a_request_that_no_zone_could_serve_calls_no_shrinker() {
    let (heap, calls) = (heap_of(3 * MIB, ""), AtomicUsize::new(0));
    let hopeless = || {
        assert!(heap.kmalloc(4 * MIB, Gfp::KERNEL).is_err());
        assert!(heap.kmalloc(64, Gfp::KERNEL | Gfp::DMA).is_err());
        assert!(Buffer::new(heap, layout(3 * MIB)).is_none());
        assert!(Buffer::new(heap, layout(isize::MAX as usize - 7)).is_none());
    };
    heap.with_shrinker(&|| calls.fetch_add(1, Relaxed), hopeless).unwrap();
    assert_eq!(calls.load(Relaxed), 0);
    let pool = Mempool::of_pages(heap, Order::MAX, 0, Gfp::KERNEL).unwrap();
    assert!(pool.alloc(Gfp::KERNEL).is_err());
}

#[test]
fn thousands_of_calls_of_a_shrinker_share_a_few_reclaims() {
    let heap = heap_of(4 * MIB, "");
    let (names, cached) = (Cache::new(heap, "name").unwrap(), Mutex::new(Vec::new()));
    let flushes = Rc::new(Cell::new(0));
    let (count, id) = (flushes.clone(), names.view().id());
    let script = move |event: Event<'_>| {
        let is_flush = matches!(event, Event::Step { stat: Stat::CpuslabFlush, cache, .. } if cache.id() == id);
        count.update(|count| count + usize::from(is_flush));
    };
    // Each call leaves this CPU a slab, which each reclaim then flushes.
    let shrinker = || {
        let freed = cached.lock().unwrap().pop().into_iter().count();
        drop(names.alloc([0_u8; 40], Gfp::NOWAIT));
        freed
    };
    let pressure = || {
        *cached.lock().unwrap() =
            iter::from_fn(|| names.alloc([0_u8; 40], Gfp::NOWAIT).ok()).collect();
        let before = cached.lock().unwrap().len();
        scripted(script, || heap.kmalloc(MIB / 4, Gfp::KERNEL)).unwrap();
        before - cached.lock().unwrap().len()
    };
    let calls = heap.with_shrinker(&shrinker, pressure).unwrap();
    assert!((6000..30_000).contains(&calls), "{calls} calls");
    assert!((1..20).contains(&flushes.get()), "{} reclaims", flushes.get());
}

#[test]
fn an_interrupt_gets_what_has_waited_out_its_grace_period() {
    let heap = heap_of(MIB, "");
    let objects: Vec<_> = (0..64).map(|_| heap.kmalloc(PAGE, Gfp::KERNEL).unwrap()).collect();
    let _hoard = (hoard(heap, Gfp::KERNEL), hoard(heap, Gfp::ATOMIC));
    // SAFETY: each is live, and has room for a head at its start.
    objects.into_iter().for_each(|it| unsafe { heap.kfree_rcu(it, it.cast::<RcuHead>()) });
    assert!(heap.platform().masked(|| Buffer::new(heap, layout(4 * PAGE))).is_some());
}

#[test]
fn a_call_that_cannot_block_does_not_fail_because_another_is_shrinking() {
    let (heap, done) = (anonymous_heap(), AtomicBool::new(false));
    let other = heap.create_cache(slub::CacheSpec::new("other", 1234)).unwrap();
    let failures = thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                other.shrink();
            }
        });
        // Each size needs the pages that the last one's empty slabs hold.
        let fill = |size| {
            iter::repeat_with(|| Buffer::new(heap, layout(size)))
                .take(700 * 1024 / size)
                .collect::<Vec<_>>()
        };
        let rounds = [2048, 4096, 8192].into_iter().cycle().take(60);
        let failures: usize =
            rounds.map(|size| fill(size).iter().filter(|it| it.is_none()).count()).sum();
        done.store(true, Relaxed);
        failures
    });
    assert_eq!(failures, 0);
}
