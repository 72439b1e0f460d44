//! Creating and destroying caches, against each operation that walks the list of caches.
//!
//! A whole walk takes thousands of steps, so the cases that have one allow only one preemption.

use slub::Stat::*;
use slub::{CacheFlags, CacheSpec, RcuHead};

use crate::harness::{Fixture, Race, Setup};

/// Creates a cache, which may merge with an identical one, then uses it and destroys it.
pub fn use_a_cache(fixture: &Fixture) {
    let cache = fixture.heap.create_cache(CacheSpec::new("passing", 1600).mergeable()).unwrap();
    let object = fixture.register_other(cache.alloc(fixture.gfp()).unwrap(), 1600);
    // SAFETY: `unregister` checks that it is live, and removes it from the live set.
    unsafe { cache.free(fixture.unregister(object)) };
    assert!(cache.destroy().is_ok(), "an empty cache was busy");
}

/// A race in which CPU 1 still has a slab of the cache, though no object is live.
fn idle_cache(setup: Setup) -> Race {
    let race = Race::new(setup);
    race.prepare(1, |fixture| fixture.free(fixture.alloc()));
    race
}

#[test]
fn destruction_meets_reclaim() {
    let mut race = idle_cache(Setup { sheaf_capacity: 2, ..Setup::SMALL });
    race.task(0, Fixture::destroy);
    race.task(1, |fixture| fixture.heap.reclaim());
    race.explore(1).reached(&[SheafFlush]).contended();
}

#[test]
fn destruction_meets_a_cpu_going_offline() {
    let mut race = idle_cache(Setup::SMALL);
    race.task(0, Fixture::destroy);
    race.interrupt(1, |fixture| fixture.heap.flush_this_cpu());
    race.explore(1).reached(&[CpuslabFlush]).contended();
}

#[test]
fn creation_and_destruction_meet_a_walk() {
    let mut race = idle_cache(Setup::SMALL);
    race.task(0, |fixture| (fixture.destroy(), use_a_cache(fixture)));
    race.task(1, |fixture| {
        let ids: Vec<_> = fixture.heap.caches().take(2).map(|cache| cache.id()).collect();
        assert!(ids[0] > ids[1], "a walk met a cache twice, or out of order");
    });
    race.explore(2).reached(&[CpuslabFlush]).contended();
}

#[test]
fn destruction_meets_a_shrink_by_way_of_a_walk() {
    let mut race = idle_cache(Setup::SMALL);
    race.task(0, Fixture::destroy);
    race.task(1, |fixture| fixture.heap.caches().next().unwrap().shrink());
    race.explore(2).reached(&[CpuslabFlush]).contended();
}

#[test]
fn a_shrink_leaves_no_empty_slab_that_another_has_in_transit() {
    let mut race = idle_cache(Setup::SMALL);
    for cpu in 0..2 {
        race.task(cpu, |fixture| {
            let cache = fixture.heap.caches().next().unwrap();
            cache.shrink();
            assert_eq!(cache.usage().slabs, 0);
        });
    }
    race.explore(1).reached(&[CpuslabFlush]);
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
    race.prepare(2, |fixture| {
        let object = fixture.unregister(fixture.alloc());
        // SAFETY: it was live, and has room for a head at its start.
        unsafe { fixture.heap.kfree_rcu(object, object.cast::<RcuHead>()) };
    });
    race.task(0, Fixture::destroy);
    race.interrupt(1, |fixture| fixture.heap.reap());
    race.explore(2).reached(&[FreeFrozen]).contended();
}

#[test]
fn destruction_meets_the_end_of_a_slabs_grace_period() {
    let mut race = idle_cache(Setup { flags: CacheFlags::TYPESAFE_BY_RCU, ..Setup::SMALL });
    race.task(0, Fixture::destroy);
    race.interrupt(1, |fixture| fixture.heap.reap());
    race.explore(2).reached(&[FreeSlab]).contended();
}
