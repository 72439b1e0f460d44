//! Preemption, an interrupt and migration, at every step of both fast paths.

use slub::Stat::*;

use crate::harness::{Fixture, Race, Setup, Swap};

/// Runs `case` with each kind of per-CPU swap.
fn with_each_swap(case: impl Fn(Race)) {
    for swap in [Swap::Instruction, Swap::Masked] {
        case(Race::new(Setup { swap, ..Setup::SMALL }));
    }
}

/// Sets up the ABA problem: the free list ends with the same head, but a different next object.
fn change_all_but_the_head(fixture: &Fixture) {
    let [head, _] = fixture.alloc_each();
    fixture.free(head);
}

#[test]
fn an_allocation_is_preempted() {
    with_each_swap(|mut race| {
        race.prepare(0, Fixture::alloc);
        race.task(0, Fixture::alloc_each::<2>);
        race.task(0, change_all_but_the_head);
        race.explore(3).reached(&[AllocFastpath, CmpxchgDoubleCpuFail, DeactivateBypass]);
    });
}

#[test]
fn an_allocation_is_interrupted() {
    with_each_swap(|mut race| {
        race.prepare(0, Fixture::alloc);
        race.task(0, Fixture::alloc_each::<2>);
        race.interrupt(0, change_all_but_the_head);
        race.interrupt(0, |fixture| fixture.free(fixture.alloc_bulk::<2>()[0]));
        race.explore(3).reached(&[AllocFastpath, CmpxchgDoubleCpuFail, AllocSlab]);
    });
}

#[test]
fn an_allocation_is_moved() {
    with_each_swap(|mut race| {
        race.prepare(0, Fixture::alloc);
        race.prepare(1, Fixture::alloc);
        let task = race.task(0, Fixture::alloc);
        race.migration(task, 1);
        race.migration(task, 0);
        race.interrupt(0, change_all_but_the_head);
        race.explore(2).reached(&[AllocFastpath, CmpxchgDoubleCpuFail]);
    });
}

/// After it migrates, the task still reads CPU 0's fields, while CPU 0 is changing them.
#[test]
fn a_task_that_was_moved_reads_its_old_cpu_during_a_flush() {
    let mut race = Race::new(Setup::SMALL);
    let [object, ..] = race.prepare(0, Fixture::alloc_each::<4>);
    let task = race.task(0, move |fixture| fixture.free(object));
    race.migration(task, 1);
    race.migration(task, 0);
    race.task(1, |fixture| fixture.cache.flush());
    race.explore(3).reached(&[FreeFastpath, CmpxchgDoubleCpuFail, DeactivateFull]);
}

/// The free list is empty both before and after the other task runs, but the CPU slab has changed.
#[test]
fn a_free_is_preempted() {
    with_each_swap(|mut race| {
        let [object, ..] = race.prepare(0, Fixture::alloc_each::<4>);
        race.task(0, move |fixture| fixture.free(object));
        race.task(0, Fixture::alloc_each::<4>);
        race.explore(3).reached(&[FreeFastpath, CmpxchgDoubleCpuFail, CpuPartialFree]);
    });
}

#[test]
fn a_free_is_interrupted() {
    with_each_swap(|mut race| {
        let [a, b, c, d] = race.prepare(0, Fixture::alloc_each);
        race.task(0, move |fixture| (fixture.free(a), fixture.free_bulk(&[b, c])));
        race.interrupt(0, Fixture::alloc_bulk::<4>);
        race.interrupt(0, move |fixture| fixture.free(d));
        race.explore(3).reached(&[FreeFastpath, CmpxchgDoubleCpuFail, CpuPartialFree]);
    });
}

/// Both CPUs have made the same calls, and have empty free lists. Only `tid` tells them apart.
#[test]
fn a_free_is_moved() {
    with_each_swap(|mut race| {
        let [own, ..] = race.prepare(0, Fixture::alloc_each::<4>);
        let [other, ..] = race.prepare(1, Fixture::alloc_each::<4>);
        let task = race.task(0, move |fixture| fixture.free_each(&[other, own]));
        race.migration(task, 1);
        race.migration(task, 0);
        race.explore(3).reached(&[FreeFastpath, CmpxchgDoubleCpuFail, FreeFrozen]);
    });
}

/// The task's CPU loses its slab, and gets it back with other objects free.
#[test]
fn both_fast_paths_are_preempted_by_a_flush() {
    with_each_swap(|mut race| {
        let [a, b] = race.prepare(0, Fixture::alloc_each);
        race.task(0, move |fixture| (fixture.free(a), fixture.alloc()));
        race.task(1, move |fixture| (fixture.free(b), fixture.cache.flush()));
        race.interrupt(0, Fixture::alloc);
        race.explore(2).reached(&[CmpxchgDoubleCpuFail, CpuslabFlush, AllocFromPartial]);
    });
}

/// Interrupts are on while a slab is made, so the CPU may have another by the time it is ready.
#[test]
fn the_slow_path_is_interrupted_and_moved() {
    let mut race = Race::new(Setup::SMALL);
    race.prepare(1, Fixture::alloc);
    let task = race.task(0, Fixture::alloc);
    race.migration(task, 1);
    race.interrupt(0, Fixture::alloc);
    race.explore(2).reached(&[AllocSlab, CpuslabFlush, DeactivateToHead]);
}
