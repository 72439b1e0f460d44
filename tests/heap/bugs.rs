//! Each heap bug gives one report, and the heap goes on working.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;

use lab::host::{Host, HostHeap};
use lab::observer::{Bugs, Observed};
use slub::inspect::SlabPlace;
use slub::{CacheFlags, CpuId, Gfp, Order, RawCache};

use crate::{heap, kfree_all, scribble, unmerged};

type Cache<'h> = RawCache<'h, Host, Observed>;

fn free(cache: &Cache<'_>, object: NonNull<u8>) {
    // SAFETY: where this is a bug, the cache's checks are there to catch it.
    unsafe { cache.free(object) };
}

fn inside(object: NonNull<u8>, offset: usize) -> NonNull<u8> {
    object.map_addr(|address| address.saturating_add(offset))
}

/// Commits `bug` on the second of three objects of a debug cache, then works the heap hard.
fn one_report(bug: impl FnOnce(&HostHeap, &Cache<'_>, NonNull<u8>)) -> Bugs {
    let heap = heap("slab_debug=FZPU,kmalloc-*");
    let cache = heap.create_cache(unmerged(40).flags(CacheFlags::DEBUG)).unwrap();
    let [first, victim, last] = [(); 3].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
    bug(&heap, &cache, victim);

    for _ in 0..2 {
        let objects: Vec<_> = (0..200)
            .flat_map(|_| [cache.alloc(Gfp::KERNEL), heap.kmalloc(50, Gfp::KERNEL)])
            .map(Result::unwrap)
            .collect();
        objects.iter().for_each(|&object| scribble(object, 0, 40, 1));
        kfree_all(&heap, objects);
        heap.caches().for_each(|cache| _ = cache.validate());
    }
    kfree_all(&heap, [first, last]);
    heap.reclaim();
    heap.check().unwrap();
    let bugs = heap.hooks().take_bugs();
    assert_eq!(bugs.reports, 1, "{}", bugs.text);
    bugs
}

#[track_caller]
fn assert_caught(titles: &[&str], bug: impl FnOnce(&HostHeap, &Cache<'_>, NonNull<u8>)) {
    let found: Vec<_> = one_report(bug).faults.iter().map(ToString::to_string).collect();
    assert_eq!(found, titles);
}

#[test]
fn overflow() {
    assert_caught(&["Right Redzone overwritten"], |_, cache, object| {
        scribble(object, 0, 41, 1);
        free(cache, object);
    });
}

#[test]
fn an_overflow_through_all_the_metadata_is_still_one_report() {
    let titles = ["Right Redzone overwritten", "Object padding overwritten", "Freepointer corrupt"];
    assert_caught(&titles, |_, cache, object| {
        scribble(object, 0, 128, 0x41);
        free(cache, object);
    });
}

#[test]
fn underflow() {
    assert_caught(&["Left Redzone overwritten"], |_, cache, object| {
        scribble(object, -3, 3, 0);
        free(cache, object);
    });
}

#[test]
fn overflow_past_the_requested_size_inside_a_kmalloc_class() {
    assert_caught(&["kmalloc Redzone overwritten"], |heap, _, _| {
        let object = heap.kmalloc(50, Gfp::KERNEL).unwrap();
        scribble(object, 0, 51, 1);
        kfree_all(heap, [object]);
    });
}

#[test]
fn the_requested_size_follows_a_resize_in_place() {
    assert_caught(&["kmalloc Redzone overwritten"], |heap, _, _| {
        let layout = Layout::from_size_align(40, 8).unwrap();
        // SAFETY: the block is passed with its present size each time.
        unsafe {
            let object = heap.realloc(heap.alloc(layout), layout, 60);
            scribble(NonNull::new(object).unwrap(), 0, 60, 1);
            let object = heap.krealloc(object, 35, Gfp::KERNEL).unwrap();
            scribble(object, 35, 1, 1);
            kfree_all(heap, [object]);
        }
    });
}

#[test]
fn ksize_lets_the_caller_use_the_whole_class() {
    let heap = heap("slab_debug");
    let object = heap.kmalloc(50, Gfp::KERNEL).unwrap();
    // SAFETY: it is live.
    scribble(object, 0, unsafe { heap.ksize(object.as_ptr()) }, 1);
    kfree_all(&heap, [object]);
    assert_eq!(heap.hooks().reports(), 0);
}

#[test]
fn write_after_free() {
    assert_caught(&["Poison overwritten"], |_, cache, object| {
        free(cache, object);
        scribble(object, 8, 4, 0);
    });
}

#[test]
fn double_free() {
    assert_caught(&["Object already free"], |_, cache, object| {
        (0..2).for_each(|_| free(cache, object))
    });
}

#[test]
fn double_free_within_one_bulk_call() {
    // SAFETY: the checks catch it.
    let bugs = one_report(|_, cache, object| unsafe {
        cache.free_bulk(&mut [object, object]);
    });
    assert_eq!(bugs.faults, [slub::Fault::AlreadyFree]);
}

#[test]
fn free_to_the_wrong_cache_goes_to_the_right_one() {
    let bugs = one_report(|heap, cache, object| {
        let other = heap.create_cache(slub::CacheSpec::new("other", 4000)).unwrap();
        free(&other, object);
        assert_eq!((cache.live_objects(), other.live_objects()), (2, 0));
    });
    assert!(
        bugs.text.starts_with("BUG test: Wrong slab cache")
            && bugs.text.contains("freed to   other")
    );
}

#[test]
fn free_of_an_interior_pointer() {
    assert_caught(&["Invalid object pointer"], |heap, _, object| {
        kfree_all(heap, [inside(object, 16)])
    });
}

#[test]
fn free_of_memory_that_is_not_ours() {
    let not_a_slab = &["Object is not a Slab page"];
    let mut local = [0_u64; 8];
    let foreign = NonNull::from(&mut local).cast();
    assert_caught(not_a_slab, |heap, _, _| kfree_all(heap, [foreign]));
    assert_caught(not_a_slab, |_, cache, _| free(cache, foreign));
    assert_caught(not_a_slab, |heap, _, _| {
        kfree_all(heap, [heap.alloc_pages(Order::ZERO, Gfp::KERNEL, None).unwrap()])
    });
    assert_caught(not_a_slab, |heap, _, _| {
        kfree_all(heap, [heap.kmalloc(20_000, Gfp::KERNEL).unwrap(); 2])
    });
    for offset in [8, 4096] {
        assert_caught(not_a_slab, |heap, _, _| {
            kfree_all(heap, [inside(heap.kmalloc(20_000, Gfp::KERNEL).unwrap(), offset)])
        });
    }
    assert_eq!(local, [0; 8]);
}

#[test]
fn a_damaged_free_list_found_by_an_allocation_fences_off_its_slab() {
    assert_caught(&["Freepointer corrupt"], |heap, cache, object| {
        free(cache, object);
        scribble(object, cache.layout().offset as isize, 8, 0x41);
        kfree_all(heap, [cache.alloc(Gfp::KERNEL).unwrap()]);
        assert_eq!(cache.slab_at(object.addr().get()).unwrap().place(), SlabPlace::Fenced);
    });
}

#[test]
fn a_damaged_free_list_found_by_a_free_is_cut_short() {
    assert_caught(
        &["Freechain corrupt", "Wrong object count. Counter is 3 but counted were 29"],
        |_, cache, object| {
            let other = cache.alloc(Gfp::KERNEL).unwrap();
            free(cache, object);
            scribble(object, cache.layout().offset as isize, 8, 0x41);
            free(cache, other);
        },
    );
}

#[test]
fn a_free_list_that_runs_in_a_circle_is_cut() {
    let bugs = one_report(|_, cache, object| {
        let other = cache.alloc(Gfp::KERNEL).unwrap();
        free(cache, object);
        // SAFETY: the free pointer is in the object's slot.
        unsafe { object.add(cache.layout().offset).cast().write(object) };
        free(cache, other);
    });
    assert_eq!(bugs.titles[0], "Freechain corrupt");
}

#[test]
fn damaged_slab_padding() {
    assert_caught(&["Padding overwritten"], |_, cache, object| {
        scribble(cache.slab_at(object.addr().get()).unwrap().address(), 4095, 1, 0);
    });
}

#[test]
fn a_damaged_slab_descriptor() {
    // The counters are the descriptor's second word: `inuse` in its low half, `objects` in its high.
    let damage = |offset, value| {
        move |_: &HostHeap, cache: &Cache<'_>, object: NonNull<u8>| {
            scribble(cache.slab_at(object.addr().get()).unwrap().descriptor(), offset, 1, value);
            free(cache, object);
        }
    };
    assert_caught(&["inuse 200 > max 30"], damage(8, 200));
    assert_caught(&["Wrong object count. Counter is 9 but counted were 3"], damage(8, 9));
    assert_caught(&["objects 99 > max 30"], damage(10, 99));
    assert_caught(&["Wrong number of objects. Found 20 but should be 30"], damage(10, 20));
    assert_caught(&["Freepointer corrupt"], damage(5, 1));
}

#[test]
fn a_report_tells_the_whole_story() {
    let mut lines = [0; 2];
    let bugs = one_report(|heap, cache, _| {
        let (object, allocated) = (cache.alloc(Gfp::KERNEL).unwrap(), line!());
        // SAFETY: it is live.
        let ((), freed) =
            heap.platform().on(CpuId::new(1), || (unsafe { cache.free(object) }, line!()));
        scribble(object, 9, 2, 0x2a);
        lines = [allocated, freed];
    });
    for expected in [
        "BUG test: Poison overwritten\n".into(),
        format!("allocated  at {}:{} on CPU 0, time ", file!(), lines[0]),
        format!("freed      at {}:{} on CPU 1, time ", file!(), lines[1]),
        "bytes      +9 to +10 should be 0x6b (Poison)".into(),
        "       +8  6b 2a 2a 6b 6b 6b 6b 6b 6b 6b 6b 6b 6b 6b 6b 6b\n              ^^ ^^\n".into(),
    ] {
        assert!(bugs.text.contains(&expected), "no {expected:?} in\n{}", bugs.text);
    }
}

#[test]
fn the_leak_report_gives_each_cache_and_call_site() {
    let heap = heap("slab_debug=U");
    let first = line!() + 1;
    let few = [(); 3].map(|()| heap.kmalloc(50, Gfp::KERNEL).unwrap());
    let many = [(); 100].map(|()| heap.kmalloc(60, Gfp::KERNEL).unwrap());
    let large = heap.kmalloc(10_000, Gfp::KERNEL).unwrap();
    kfree_all(&heap, many[..10].iter().copied());
    let rows = |report: String| {
        report
            .lines()
            .skip(1)
            .map(|row| row.split_whitespace().collect::<Vec<_>>().join(" "))
            .collect::<Vec<_>>()
    };
    let expected = [
        "93 5952 kmalloc-64".into(),
        format!("3 150 {}:{first}", file!()),
        format!("90 5400 {}:{}", file!(), first + 1),
        "1 16384 (large kmalloc)".into(),
        "94 22336 in all".into(),
    ];
    assert_eq!(rows(heap.leaks().to_string()), expected);
    kfree_all(&heap, few.into_iter().chain(many.into_iter().skip(10)).chain([large]));
    assert_eq!(rows(heap.leaks().to_string()), ["0 0 in all"]);
}

#[test]
fn every_object_of_a_slab_of_thousands_is_checked_and_listed() {
    let heap = heap("slab_min_order=7 slab_max_order=7");
    let cache = heap.create_cache(unmerged(8).flags(CacheFlags::DEBUG)).unwrap();
    let objects =
        Vec::from_iter((0..cache.layout().objects).map(|_| cache.alloc(Gfp::KERNEL).unwrap()));
    assert!(objects.len() > 3000 && cache.usage().slabs == 1);
    let freed = Vec::from_iter(objects.iter().copied().step_by(3));
    kfree_all(&heap, freed.iter().copied());
    assert_eq!(cache.live_call_sites().count(), objects.len() - freed.len());
    cache.validate();
    assert_eq!(heap.hooks().take_bugs().text, "");

    scribble(*freed.last().unwrap(), 0, 1, 1);
    cache.validate();
    assert_eq!(
        Vec::from_iter(heap.hooks().take_bugs().faults.iter().map(ToString::to_string)),
        ["Poison overwritten"]
    );
}

#[test]
#[should_panic = "BUG heap: Object is not a Slab page"]
fn without_hooks_a_report_is_a_panic() {
    kfree_all(&crate::heap_with((), 1, 1, 2, ""), [NonNull::from(&mut 0_u64).cast()]);
}
