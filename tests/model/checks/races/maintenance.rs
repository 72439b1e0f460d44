//! Validating and shrinking, which let go of the node's lock between batches.

use slub::Stat::*;
use slub::{CacheFlags, Gfp};

use crate::harness::{Object, PAGE, Race, Setup, World, machine};

/// A false report is a panic, and a false repair spoils the object's stamp.
#[test]
fn validation_meets_a_resize_in_place() {
    let options = "slab_max_order=0 slab_debug=FZPU,kmalloc-512";
    let mut race = Race::new(Setup { options, ..Setup::SMALL });
    let (object, cache) = race.prepare(0, |world| {
        let cache = world.heap.caches().find(|cache| cache.name() == "kmalloc-512").unwrap();
        (world.heap.kmalloc(260, Gfp::KERNEL).unwrap(), cache.id())
    });
    race.task(0, move |world| {
        for size in [512, 300] {
            // SAFETY: it is live, and stays where it is.
            let resized = unsafe { world.heap.krealloc(object.as_ptr(), size, Gfp::KERNEL) };
            assert_eq!(resized, Ok(object));
            let filled = world.adopt_other(object, size);
            machine().step();
            world.release(filled);
        }
    });
    let view = race.prepare(0, |world| world.heap.caches().find(|view| view.id() == cache));
    let view = std::mem::ManuallyDrop::new(view.unwrap());
    race.task(1, move |_| assert_eq!(view.validate(), 1));
    // SAFETY: it is live, and the schedule is over.
    race.finally(move |world| unsafe { world.heap.kfree(object.as_ptr()) });
    race.explore(2).contended();
}

#[test]
fn validation_meets_slabs_that_change_lists() {
    let flags = CacheFlags::DEBUG | CacheFlags::NO_MERGE;
    let mut race = Race::new(Setup { flags, ..Setup::SMALL });
    let [first, _, _, alone] = race.prepare(0, World::alloc_each);
    race.task(0, |world| world.cache.validate());
    race.task(1, move |world| (world.free_each(&[alone, first]), world.alloc()));
    race.explore(1).reached(&[FreeSlab, FreeAddPartial]).contended();
}

/// The slab at which the sort's second batch would start is freed before it does.
#[test]
fn a_shrink_loses_its_place_between_two_batches() {
    let mut race = Race::new(Setup { pages_per_node: 120, ..Setup::SMALL });
    let victim = race.prepare(0, |world| {
        let slabs: Vec<[Object; 4]> = (0..66).map(|_| world.alloc_each()).collect();
        slabs.iter().for_each(|objects| world.free_each(&objects[1..]));
        world.cache.flush();
        let slab = world.cache.nodes().next().unwrap().partial().nth(64).unwrap().address();
        let is_there = |object: &Object| object.address() / PAGE == slab.addr().get() / PAGE;
        world.live_objects().into_iter().find(is_there).unwrap()
    });
    race.task(0, |world| world.cache.shrink());
    race.task(1, move |world| world.free(victim));
    race.explore(1).reached(&[FreeSlab]).contended();
}
