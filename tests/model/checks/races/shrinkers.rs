//! Shrinkers, against their removal and against each other.

use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr};

use slub::{Gfp, Order, Platform};

use super::pages::{exhaust, page};
use crate::harness::{Race, Setup, machine};

const SETUP: Setup = Setup { spare_pages: 1, ..Setup::SMALL };

#[test]
fn a_borrowed_shrinker_is_removed_while_it_runs() {
    let mut race = Race::new(SETUP);
    // Registering one shrinker now leaves a slab for the next one's record, once memory is out.
    let heap = race.prepare(0, |fixture| fixture.heap);
    race.keep(heap.register_shrinker(&|| 0).unwrap());
    race.prepare(0, exhaust);
    let [may_return, has_returned] = race.keep([const { AtomicBool::new(false) }; 2]);
    let was_called: &AtomicBool = Box::leak(Box::default());
    race.task(0, move |_| {
        let shrinker = || {
            [may_return, was_called].iter().for_each(|flag| flag.store(true, Relaxed));
            machine().step();
            assert!(!has_returned.load(Relaxed), "a shrinker outlived its borrow");
            0
        };
        let wait = || {
            while !may_return.load(Relaxed) {
                heap.platform().relax();
            }
        };
        heap.with_shrinker(&shrinker, wait).unwrap();
        has_returned.store(true, Relaxed);
    });
    race.task(1, move |fixture| {
        assert!(fixture.alloc_pages(1, Gfp::KERNEL).is_err());
        may_return.store(true, Relaxed);
    });
    race.explore(1).contended();
    assert!(was_called.load(Relaxed));
}

/// The shrinker can free a page for each task, so the task that finds it running must wait, not
/// fail.
#[test]
fn two_allocations_need_one_shrinker() {
    let mut race = Race::new(SETUP);
    let heap = race.prepare(0, |fixture| fixture.heap);
    let spare =
        || AtomicPtr::new(heap.alloc_pages(Order::ZERO, Gfp::KERNEL, None).unwrap().as_ptr());
    let (pages, is_running) = race.keep(([spare(), spare()], AtomicBool::new(false)));
    let shrinker = race.keep(ManuallyDrop::new(move || {
        assert!(!is_running.swap(true, Relaxed), "two tasks ran a shrinker at once");
        let take =
            |page: &AtomicPtr<u8>| std::ptr::NonNull::new(page.swap(std::ptr::null_mut(), Relaxed));
        // SAFETY: the swap made the page this call's.
        let freed = pages.iter().find_map(take).map(|page| unsafe { heap.free_pages(page) });
        is_running.store(false, Relaxed);
        freed.iter().len()
    }));
    race.keep(heap.register_shrinker(&**shrinker).unwrap());
    race.prepare(0, |fixture| while fixture.alloc_pages(0, Gfp::NOWAIT).is_ok() {});
    race.task(0, page);
    race.task(1, page);
    race.finally(move |_| assert_eq!(shrinker(), 0, "the heap had a page that it did not give"));
    race.explore(1).contended();
}
