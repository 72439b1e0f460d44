//! Making and destroying caches, against all that walks the list of them.
//!
//! A whole walk takes thousands of steps, so the cases that have one allow only one preemption.

use slub::Stat::*;
use slub::{CacheFlags, CacheSpec, RcuHead};

use crate::harness::{Race, Setup, World};

/// Makes a cache, or joins its twin, then uses it and destroys it.
pub fn use_a_cache(world: &World) {
    let cache = world.heap.create_cache(CacheSpec::new("passing", 1600)).unwrap();
    let object = world.adopt_other(cache.alloc(world.gfp()).unwrap(), 1600);
    // SAFETY: it was live, and the ledger has let go of it.
    unsafe { cache.free(world.release(object)) };
    assert!(cache.destroy().is_ok(), "an empty cache was busy");
}

/// A race in which CPU 1 still has a slab of the cache, though no object is live.
fn idle_cache(setup: Setup) -> Race {
    let race = Race::new(setup);
    race.prepare(1, |world| world.free(world.alloc()));
    race
}

#[test]
fn destruction_meets_reclaim() {
    let mut race = idle_cache(Setup { sheaf_capacity: 2, ..Setup::SMALL });
    race.task(0, World::destroy);
    race.task(1, |world| world.heap.reclaim());
    race.explore(1).reached(&[CpuslabFlush]).contended();
}

#[test]
fn destruction_meets_a_cpu_going_offline() {
    let mut race = idle_cache(Setup::SMALL);
    race.task(0, World::destroy);
    race.interrupt(1, |world| world.heap.flush_this_cpu());
    race.explore(1).reached(&[CpuslabFlush]).contended();
}

#[test]
fn creation_and_destruction_meet_a_walk() {
    let mut race = idle_cache(Setup::SMALL);
    race.task(0, |world| (world.destroy(), use_a_cache(world)));
    race.task(1, |world| {
        let ids: Vec<_> = world.heap.caches().take(2).map(|cache| cache.id()).collect();
        assert!(ids[0] > ids[1], "a walk met a cache twice, or out of order");
    });
    race.explore(2).reached(&[CpuslabFlush]).contended();
}

#[test]
fn destruction_meets_a_shrink_by_way_of_a_walk() {
    let mut race = idle_cache(Setup::SMALL);
    race.task(0, World::destroy);
    race.task(1, |world| world.heap.caches().next().unwrap().shrink());
    race.explore(2).reached(&[CpuslabFlush]).contended();
}

#[test]
fn two_tasks_make_and_destroy_caches_that_merge() {
    let mut race = Race::new(Setup::SMALL);
    race.task(0, use_a_cache);
    race.task(1, use_a_cache);
    race.explore(1).contended();
}

/// The timer's interrupt frees the cache's last object, and is still inside the cache afterwards.
#[test]
fn destruction_meets_a_deferred_free() {
    let mut race = Race::new(Setup { cpus: 3, ..Setup::SMALL });
    race.prepare(2, |world| {
        let object = world.release(world.alloc());
        // SAFETY: it was live, and has room for a head at its start.
        unsafe { world.heap.kfree_rcu(object, object.cast::<RcuHead>()) };
    });
    race.task(0, World::destroy);
    race.interrupt(1, |world| world.heap.reap());
    race.explore(2).reached(&[FreeFrozen]).contended();
}

#[test]
fn destruction_meets_the_end_of_a_slabs_grace_period() {
    let mut race = idle_cache(Setup { flags: CacheFlags::TYPESAFE_BY_RCU, ..Setup::SMALL });
    race.task(0, World::destroy);
    race.interrupt(1, |world| world.heap.reap());
    race.explore(2).reached(&[FreeSlab]).contended();
}
