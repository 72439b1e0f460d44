//! Adding memory, and taking runs of it, while other CPUs use the heap.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::NonNull;
use std::rc::Rc;

use slub::{Region, RegionError};

use super::pages::{exhaust, page};
use crate::harness::{Fixture, PAGE, Race, Setup};

const SETUP: Setup = Setup { spare_pages: 24, ..Setup::SMALL };

/// The spare pages, which start where the heap's first region ends.
fn spare(fixture: &Fixture) -> Region {
    Region::new(fixture.spare().cast().as_ptr(), fixture.spare().len())
}

/// Takes a run of `pages` if there is one, and frees it.
fn use_a_run(fixture: &Fixture, pages: usize) -> bool {
    let layout = Layout::from_size_align(pages * PAGE, 8).unwrap();
    // SAFETY: the size is not zero.
    let Some(run) = NonNull::new(unsafe { fixture.heap.alloc(layout) }) else { return false };
    let run = fixture.register_other(run, layout.size());
    crate::harness::machine().step();
    // SAFETY: `unregister` checks that it is live, and removes it from the live set.
    unsafe { fixture.heap.dealloc(fixture.unregister(run).as_ptr(), layout) };
    true
}

#[test]
fn two_cpus_add_the_same_memory() {
    let mut race = Race::new(SETUP);
    let added = Rc::new(Cell::new(0));
    for cpu in 0..2 {
        let added = added.clone();
        // SAFETY: the spare pages are unused, and outlast the heap.
        race.task(cpu, move |fixture| match unsafe { fixture.heap.add_region(spare(fixture)) } {
            Ok(()) => added.update(|added| added + 1),
            Err(error) => assert_eq!(error, RegionError::Overlaps),
        });
    }
    race.finally(move |_| assert_eq!(added.take(), 1, "the memory was not added exactly once"));
    race.explore(2).contended();
}

#[test]
fn memory_is_added_while_a_full_heap_is_searched() {
    let mut race = Race::new(SETUP);
    race.prepare(0, exhaust);
    race.task(0, |fixture| {
        // SAFETY: the spare pages are unused, and outlast the heap.
        unsafe { fixture.heap.add_region(spare(fixture)) }.unwrap();
        page(fixture)
    });
    race.interrupt(1, |fixture| {
        fixture.heap.locate(fixture.spare().addr().get() + 5 * PAGE);
        fixture.alloc_pages(1, fixture.gfp()).map(|block| fixture.free(block))
    });
    race.explore(2).contended();
}

#[test]
fn a_run_is_sought_across_a_seam_while_that_is_made() {
    let mut race = Race::new(SETUP);
    race.adds_metadata(1);
    race.task(0, |fixture| {
        // SAFETY: the spare pages are unused, outlast the heap, and are in one allocation with it.
        unsafe { fixture.heap.add_region(spare(fixture).as_extension()) }.unwrap()
    });
    race.task(1, |fixture| use_a_run(fixture, 25));
    race.finally(|fixture| assert!(use_a_run(fixture, 25), "no run spans the seam"));
    race.explore(1).contended();
}

/// Neither request fits in one free block, and both searches find the same first page.
#[test]
fn two_cpus_claim_the_same_run() {
    let mut race = Race::new(Setup { pages_per_node: 64, ..Setup::SMALL });
    race.prepare(0, |fixture| {
        let mut pages = exhaust(fixture);
        pages.sort();
        fixture.free_each(&pages[pages.len() - 27..pages.len() - 1]);
        fixture.heap.reclaim();
    });
    race.task(0, |fixture| assert!(use_a_run(fixture, 9) || use_a_run(fixture, 9)));
    race.task(1, |fixture| use_a_run(fixture, 9));
    race.explore(1).contended();
}
