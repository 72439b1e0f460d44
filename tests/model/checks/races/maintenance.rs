//! Validating and shrinking, which drop the node's lock between batches.

use slub::Stat::*;
use slub::{CacheFlags, Gfp};

use crate::harness::{Fixture, Object, PAGE, Race, Setup, machine};

/// A false report would panic, and a false repair would overwrite the object's pattern.
#[test]
fn validation_meets_a_resize_in_place() {
    let options = "slab_max_order=0 slab_debug=FZPU,kmalloc-512";
    let mut race = Race::new(Setup { options, ..Setup::SMALL });
    let (object, cache) = race.prepare(0, |fixture| {
        let cache = fixture.heap.caches().find(|cache| cache.name() == "kmalloc-512").unwrap();
        (fixture.heap.kmalloc(260, Gfp::KERNEL).unwrap(), cache.id())
    });
    race.task(0, move |fixture| {
        for size in [512, 300] {
            // SAFETY: it is live, and stays where it is.
            let resized = unsafe { fixture.heap.krealloc(object.as_ptr(), size, Gfp::KERNEL) };
            assert_eq!(resized, Ok(object));
            let filled = fixture.register_other(object, size);
            machine().step();
            fixture.unregister(filled);
        }
    });
    let view = race.prepare(0, |fixture| fixture.heap.caches().find(|view| view.id() == cache));
    let view = std::mem::ManuallyDrop::new(view.unwrap());
    race.task(1, move |_| assert_eq!(view.validate(), 1));
    // SAFETY: it is live, and the schedule is over.
    race.finally(move |fixture| unsafe { fixture.heap.kfree(object.as_ptr()) });
    race.explore(2).contended();
}

#[test]
fn validation_meets_slabs_that_change_lists() {
    let flags = CacheFlags::DEBUG | CacheFlags::NO_MERGE;
    let mut race = Race::new(Setup { flags, ..Setup::SMALL });
    let [first, _, _, alone] = race.prepare(0, Fixture::alloc_each);
    race.task(0, |fixture| fixture.cache.validate());
    race.task(1, move |fixture| (fixture.free_each(&[alone, first]), fixture.alloc()));
    race.explore(1).reached(&[FreeSlab, FreeAddPartial]).contended();
}

/// The slab at which the sort's second batch would start is freed before it does.
#[test]
fn a_shrink_loses_its_place_between_two_batches() {
    let mut race = Race::new(Setup { pages_per_node: 120, ..Setup::SMALL });
    let victim = race.prepare(0, |fixture| {
        let slabs: Vec<[Object; 4]> = (0..66).map(|_| fixture.alloc_each()).collect();
        slabs.iter().for_each(|objects| fixture.free_each(&objects[1..]));
        fixture.cache.flush();
        let slab = fixture.cache.nodes().next().unwrap().partial().nth(64).unwrap().address();
        let is_there = |object: &Object| object.address() / PAGE == slab.addr().get() / PAGE;
        fixture.live_objects().into_iter().find(is_there).unwrap()
    });
    race.task(0, |fixture| fixture.cache.shrink());
    race.task(1, move |fixture| fixture.free(victim));
    race.explore(1).reached(&[FreeSlab]).contended();
}
