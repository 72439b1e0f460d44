//! Frees from another CPU, against each thing that can happen to their slab.

use slub::CacheFlags;
use slub::Stat::*;

use crate::harness::{Fixture, Object, Race, Setup};

/// Leaves a slab on its node's partial list, with `N` live objects.
pub fn partial_slab<const N: usize>(fixture: &Fixture) -> [Object; N] {
    let objects = fixture.alloc_each();
    fixture.cache.flush();
    objects
}

#[test]
fn a_remote_free_meets_a_refill() {
    let mut race = Race::new(Setup::SMALL);
    let [a, b, ..] = race.prepare(0, Fixture::alloc_each::<4>);
    race.task(0, Fixture::alloc_each::<2>);
    race.task(1, move |fixture| fixture.free_each(&[a, b]));
    let explored = race.explore(3);
    explored.reached(&[CmpxchgDoubleFail, AllocRefill, DeactivateBypass, CpuPartialFree]);
}

#[test]
fn a_remote_free_meets_a_deactivation() {
    let mut race = Race::new(Setup { nodes: 2, ..Setup::SMALL });
    let [a, b] = race.prepare(0, Fixture::alloc_each);
    race.task(0, |fixture| fixture.alloc_on(1));
    race.task(1, move |fixture| fixture.free_each(&[a, b]));
    race.explore(2).reached(&[CmpxchgDoubleFail, AllocNodeMismatch, FreeRemovePartial]).reached(&[
        DeactivateToHead,
        DeactivateToTail,
        DeactivateEmpty,
    ]);
}

#[test]
fn a_remote_free_meets_a_flush() {
    let mut race = Race::new(Setup::SMALL);
    let [a, b, c, d] = race.prepare(0, Fixture::alloc_each);
    race.task(0, |fixture| fixture.cache.flush());
    race.task(1, move |fixture| (fixture.free(a), fixture.free_bulk(&[b, c, d])));
    race.explore(2)
        .reached(&[CmpxchgDoubleFail, FreeFrozen, CpuPartialFree, FreeRemovePartial])
        .reached(&[DeactivateFull, DeactivateToTail, DeactivateEmpty]);
}

#[test]
fn a_remote_free_meets_a_shrink() {
    for min_partial in [0, 5] {
        let mut race = Race::new(Setup { min_partial, ..Setup::SMALL });
        let [a, b] = race.prepare(0, Fixture::alloc_each);
        race.prepare(1, partial_slab::<3>);
        race.task(0, |fixture| fixture.cache.shrink());
        race.task(1, move |fixture| fixture.free_each(&[a, b]));
        race.explore(2).reached(&[FreeSlowpath]).contended();
    }
}

/// One CPU's partial list overflows, and it discards the slabs on it that are empty by then.
#[test]
fn a_remote_free_meets_a_discard() {
    let mut race = Race::new(Setup::SMALL);
    let [a, b, c, last, other, ..] = race.prepare(0, Fixture::alloc_each::<9>);
    race.prepare(0, |fixture| fixture.free_each(&[a, b, c]));
    race.task(0, move |fixture| fixture.free(other));
    race.task(1, move |fixture| fixture.free(last));
    race.explore(3).reached(&[CpuPartialDrain, DeactivateEmpty, FreeRemovePartial]).contended();
}

#[test]
fn the_last_free_of_a_slab_meets_its_reuse() {
    let mut race = Race::new(Setup::SMALL);
    let [last] = race.prepare(0, partial_slab);
    race.task(0, move |fixture| fixture.free(last));
    race.task(1, Fixture::alloc);
    race.explore(3)
        .reached(&[CmpxchgDoubleFail, FreeRemovePartial, FreeFrozen, AllocFromPartial, AllocSlab])
        .contended();
}

/// ABA: while the free is preempted, its slab is taken, used and put back with the same free list.
#[test]
fn the_last_free_of_a_slab_meets_its_reuse_and_return() {
    let mut race = Race::new(Setup::SMALL);
    let [last] = race.prepare(0, partial_slab);
    race.task(0, move |fixture| fixture.free(last));
    race.task(1, |fixture| (fixture.free(fixture.alloc()), fixture.cache.shrink()));
    race.explore(2).reached(&[FreeRemovePartial, DeactivateToHead, DeactivateEmpty]).contended();
}

#[test]
fn the_last_free_of_a_slab_meets_the_reuse_of_its_page() {
    let mut race = Race::new(Setup::SMALL);
    let [a, b] = race.prepare(0, partial_slab);
    race.task(0, move |fixture| (fixture.free(a), fixture.alloc_pages(0, fixture.gfp()).unwrap()));
    race.task(1, move |fixture| (fixture.free(b), fixture.alloc_pages(0, fixture.gfp()).unwrap()));
    race.explore(2).reached(&[CmpxchgDoubleFail, FreeRemovePartial]);
}

/// Exactly one of them must put the slab on a list, and it may be empty by the time it does.
#[test]
fn three_cpus_free_to_one_full_slab() {
    let mut race = Race::new(Setup { cpus: 3, ..Setup::SMALL });
    let [a, b, c, d, _] = race.prepare(0, Fixture::alloc_each);
    race.task(0, move |fixture| fixture.free(a));
    race.task(1, move |fixture| fixture.free(b));
    race.task(2, move |fixture| fixture.free_bulk(&[c, d]));
    race.explore(2).reached(&[CmpxchgDoubleFail, CpuPartialFree]);
}

/// Each of two CPUs frees an object, which overflows its partial list.
pub fn two_overflows(setup: Setup) -> Race {
    let mut race = Race::new(setup);
    let objects = race.prepare(0, Fixture::alloc_each::<17>);
    for cpu in 0..2 {
        race.prepare(cpu, |fixture| fixture.free(objects[8 * cpu]));
        race.task(cpu, move |fixture| fixture.free(objects[8 * cpu + 4]));
    }
    race
}

#[test]
fn two_cpus_return_slabs_to_one_node() {
    let race = two_overflows(Setup::SMALL);
    race.explore(2).reached(&[CpuPartialDrain, FreeAddPartial]).contended();
}

#[test]
fn two_cpus_take_slabs_from_one_node() {
    let mut race = Race::new(Setup::SMALL);
    let objects = race.prepare(0, Fixture::alloc_each::<12>);
    race.prepare(0, |fixture| {
        objects.iter().step_by(4).for_each(|&object| fixture.free(object));
        fixture.cache.flush();
    });
    race.task(0, Fixture::alloc_each::<2>);
    race.task(1, Fixture::alloc);
    race.explore(2).reached(&[AllocFromPartial, CpuPartialNode, CpuPartialAlloc]).contended();
}

#[test]
fn a_debug_cache_is_used_and_validated_at_once() {
    let setup = Setup { flags: CacheFlags::DEBUG, object_size: 1500, ..Setup::SMALL };
    let mut race = Race::new(setup);
    let last = race.prepare(0, Fixture::alloc);
    race.task(0, move |fixture| (fixture.free(last), fixture.cache.validate()));
    race.task(1, |fixture| fixture.free(fixture.alloc_each::<2>()[0]));
    race.explore(2).reached(&[FreeRemovePartial, FreeAddPartial, AllocSlab]).contended();
}

#[test]
fn frees_meet_a_refill_without_a_double_width_swap() {
    let mut race = Race::new(Setup { cpus: 3, double_width: false, ..Setup::SMALL });
    let [a, b, ..] = race.prepare(0, Fixture::alloc_each::<4>);
    race.task(0, Fixture::alloc);
    race.task(1, move |fixture| fixture.free(a));
    race.task(2, move |fixture| fixture.free(b));
    race.explore(2).reached(&[CmpxchgDoubleFail, AllocRefill, CpuPartialFree]).contended();
}

/// The counters come back to what the free read, with another head. Then the page is used again.
#[test]
fn a_free_meets_reuse_and_a_shrink_without_a_double_width_swap() {
    let mut race = Race::new(Setup { double_width: false, ..Setup::SMALL });
    let [a, b] = race.prepare(0, partial_slab);
    race.task(0, move |fixture| fixture.free(a));
    race.task(1, move |fixture| {
        let c = fixture.alloc();
        fixture.cache.flush();
        fixture.free_each(&[b, c]);
        fixture.cache.shrink();
        fixture.alloc_pages(0, fixture.gfp()).unwrap()
    });
    race.explore(2).reached(&[CmpxchgDoubleFail, FreeRemovePartial, DeactivateToHead]).contended();
}
