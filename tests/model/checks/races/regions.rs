//! Adding memory, and taking runs of it, while other CPUs use the heap.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::NonNull;
use std::rc::Rc;

use slub::{Region, RegionError};

use super::pages::{exhaust, page};
use crate::harness::{PAGE, Race, Setup, World};

const SETUP: Setup = Setup { spare_pages: 24, ..Setup::SMALL };

/// The spare pages, which start where the heap's first region ends.
fn spare(world: &World) -> Region {
    Region::new(world.spare().cast().as_ptr(), world.spare().len())
}

/// Takes a run of `pages` if there is one, and frees it.
fn use_a_run(world: &World, pages: usize) -> bool {
    let layout = Layout::from_size_align(pages * PAGE, 8).unwrap();
    // SAFETY: the size is not zero.
    let Some(run) = NonNull::new(unsafe { world.heap.alloc(layout) }) else { return false };
    let run = world.adopt_other(run, layout.size());
    crate::harness::machine().step();
    // SAFETY: it was live, and the ledger has let go of it.
    unsafe { world.heap.dealloc(world.release(run).as_ptr(), layout) };
    true
}

#[test]
fn two_cpus_add_the_same_memory() {
    let mut race = Race::new(SETUP);
    let added = Rc::new(Cell::new(0));
    for cpu in 0..2 {
        let added = added.clone();
        // SAFETY: the spare pages are unused, and outlast the heap.
        race.task(cpu, move |world| match unsafe { world.heap.add_region(spare(world)) } {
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
    race.task(0, |world| {
        // SAFETY: the spare pages are unused, and outlast the heap.
        unsafe { world.heap.add_region(spare(world)) }.unwrap();
        page(world)
    });
    race.interrupt(1, |world| {
        world.heap.locate(world.spare().addr().get() + 5 * PAGE);
        world.alloc_pages(1, world.gfp()).map(|block| world.free(block))
    });
    race.explore(2).contended();
}

#[test]
fn a_run_is_sought_across_a_seam_while_that_is_made() {
    let mut race = Race::new(SETUP);
    race.adds_metadata(1);
    // SAFETY: the spare pages are unused, outlast the heap, and are in one allocation with it.
    race.task(0, |world| unsafe { world.heap.extend_region(spare(world)) }.unwrap());
    race.task(1, |world| use_a_run(world, 25));
    race.finally(|world| assert!(use_a_run(world, 25), "no run spans the seam"));
    race.explore(1).contended();
}

/// Neither fits in one block, and they start at the same page.
#[test]
fn two_cpus_claim_the_same_run() {
    let mut race = Race::new(Setup { pages_per_node: 64, ..Setup::SMALL });
    race.prepare(0, |world| {
        let mut pages = exhaust(world);
        pages.sort();
        world.free_each(&pages[pages.len() - 27..pages.len() - 1]);
        world.heap.reclaim();
    });
    race.task(0, |world| assert!(use_a_run(world, 9) || use_a_run(world, 9)));
    race.task(1, |world| use_a_run(world, 9));
    race.explore(1).contended();
}
