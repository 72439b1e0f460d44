//! Failing each allocation of an operation in turn: nothing leaks, and the heap goes on.

use std::mem::MaybeUninit;

use lab::host::{self, Host, HostHeap};
use lab::observer::Observed;
use slub::{Failures, FaultInjector, Gfp, Heap, NodeId, Options, StartError, ZoneKind};

use crate::{MIB, bytes, heap, heap_with, kfree_all, scribble, settled, unmerged};

/// Runs `operation`, which cleans up after itself and says whether it succeeded, with its first
/// allocation failing, then its second, and so on. It returns how often the operation failed.
fn sweep(heap: &HostHeap, injector: &FaultInjector, operation: impl Fn() -> bool) -> usize {
    let before = settled(heap);
    let mut failures = 0;
    for nth in 1.. {
        injector.arm(Failures::Nth(nth));
        let succeeded = operation();
        let injected = injector.failed();
        injector.arm(Failures::Never);
        assert_eq!(settled(heap), before, "pages leaked when call {nth} failed");
        failures += usize::from(!succeeded);
        if injected == 0 {
            assert!(succeeded);
            break;
        }
    }
    assert_eq!(heap.hooks().take_bugs().text, "");
    failures
}

/// Sweeps over both kinds of failure, in each kind of heap.
fn sweep_everything(operation: impl Fn(&HostHeap) -> bool) {
    for options in ["", "slab_debug", "slab_sheaves"] {
        let heap = heap_with(Observed::new(), 4, 3, 8, options);
        let objects = || heap.caches().map(|cache| cache.live_objects()).sum::<usize>();
        let before = (settled(&heap), objects());
        let hooks = heap.hooks();
        let failures = [&hooks.fail_alloc, &hooks.fail_pages]
            .map(|injector| sweep(&heap, injector, || operation(&heap)));
        assert!(failures.iter().sum::<usize>() > 0, "nothing failed with {options:?}");
        assert_eq!((settled(&heap), objects()), before);
    }
}

#[test]
fn cache_creation() {
    // Enough caches to need new slabs of records and nodes, and a new per-CPU chunk.
    sweep_everything(|heap| {
        (0..40).map(|_| heap.create_cache(unmerged(48))).collect::<Result<Vec<_>, _>>().is_ok()
    });
}

#[test]
fn bulk_allocation() {
    sweep_everything(|heap| {
        let Ok(cache) = heap.create_cache(unmerged(3000)) else { return false };
        let mut slots = [MaybeUninit::uninit(); 70];
        let outcome = cache.alloc_bulk(Gfp::KERNEL, &mut slots);
        assert_eq!(cache.live_objects(), if outcome.is_ok() { 70 } else { 0 });
        // SAFETY: they were just allocated there.
        outcome.map(|objects| unsafe { cache.free_bulk(objects) }).is_ok()
    });
}

#[test]
fn bulk_allocation_when_pages_run_out_half_way() {
    let heap = heap_with(Observed::new(), 1, 1, 2, "");
    let cache = heap.create_cache(unmerged(3000)).unwrap();
    let before = settled(&heap);
    assert!(cache.alloc_bulk(Gfp::KERNEL, &mut [MaybeUninit::uninit(); 1000]).is_err());
    assert!(cache.stat(slub::Stat::AllocSlab) > 10);
    assert_eq!((cache.live_objects(), settled(&heap)), (0, before));
}

#[test]
fn krealloc() {
    sweep_everything(|heap| {
        let Ok(mut object) = heap.kmalloc(10, Gfp::KERNEL) else { return false };
        scribble(object, 0, 10, 7);
        let grew = [100, 5000, 20_000, MIB].into_iter().all(|size| {
            // SAFETY: `object` is always the live one.
            unsafe { heap.krealloc(object.as_ptr(), size, Gfp::KERNEL) }
                .map(|moved| object = moved)
                .is_ok()
        });
        assert_eq!(bytes(object, 10), [7; 10]);
        kfree_all(heap, [object]);
        grew
    });
}

#[test]
fn starting_goes_on_from_where_it_failed() {
    let start_with = |pages: usize| {
        let heap: HostHeap = Heap::with_hooks(Host::new(2, 2), Observed::new());
        let mut failed = 0;
        while heap.start(Options::new()) == Err(StartError::OutOfMemory) {
            host::add_memory(&heap, NodeId::new(failed % 2), ZoneKind::Normal, pages * 4096)
                .unwrap();
            failed += 1;
        }
        assert_eq!(heap.start(Options::new()), Err(StartError::AlreadyStarted));
        heap.check().unwrap();
        let caches = heap.caches().map(|cache| (cache.name().to_owned(), cache.live_objects()));
        (failed, caches.collect::<Vec<_>>())
    };
    let (_, undisturbed) = start_with(512);
    for pages in 3..12 {
        let (failed, caches) = start_with(pages);
        assert!(failed > 2, "{pages} pages at a time");
        assert_eq!(caches, undisturbed);
    }
}

#[test]
fn a_probability_fails_about_that_share_and_repeats_by_seed() {
    let heap = heap("");
    let run = |seed| {
        heap.hooks().fail_alloc.arm(Failures::Chance { per_mille: 250, seed });
        let outcomes: Vec<_> = (0..2000).map(|_| heap.kmalloc(32, Gfp::KERNEL)).collect();
        kfree_all(&heap, outcomes.iter().flatten().copied());
        outcomes.iter().map(Result::is_err).collect::<Vec<_>>()
    };
    assert!((420..580).contains(&run(1).into_iter().filter(|&failed| failed).count()));
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}
