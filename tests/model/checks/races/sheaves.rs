//! The same races with sheaves. A sheaf is detached from its CPU while it is refilled or flushed,
//! with interrupts on, so the CPU's other sheaves may have changed by the time it is put back.

use slub::Stat::*;

use crate::harness::{Fixture, Object, Race, Setup};

const SHEAVES: Setup = Setup { sheaf_capacity: 2, ..Setup::SMALL };

/// Fills both of this CPU's sheaves, and leaves two objects live.
fn fill_sheaves(fixture: &Fixture) -> [Object; 2] {
    let [a, b, rest @ ..] = fixture.alloc_bulk::<6>();
    fixture.free_each(&rest);
    [a, b]
}

#[test]
fn a_hit_is_preempted_interrupted_and_moved() {
    let mut race = Race::new(SHEAVES);
    let [a, b] = [0, 1].map(|cpu| race.prepare(cpu, Fixture::alloc));
    let task = race.task(0, move |fixture| (fixture.alloc(), fixture.free(a)));
    race.task(0, move |fixture| fixture.free(b));
    race.interrupt(0, |fixture| fixture.free(fixture.alloc()));
    race.migration(task, 1);
    race.explore(2).reached(&[AllocCpuSheaf, FreeCpuSheaf, AllocSlowpath, FreeSlowpath]).broke_in();
}

/// The same on a machine whose local lock is a masking.
#[test]
fn a_masked_hit_is_preempted_interrupted_and_moved() {
    let mut race = Race::new(Setup { sheaf_capacity: 2, ..Setup::WEAK });
    let [a, b] = [0, 1].map(|cpu| race.prepare(cpu, Fixture::alloc));
    let task = race.task(0, move |fixture| (fixture.alloc(), fixture.free(a)));
    race.interrupt(0, move |fixture| (fixture.free(b), fixture.alloc()));
    race.migration(task, 1);
    race.explore(2).reached(&[AllocCpuSheaf, FreeCpuSheaf]);
}

/// The flush must come again, and so leave the CPU without a sheaf.
#[test]
fn a_flush_from_another_cpu_breaks_in_on_a_hit() {
    let mut race = Race::new(SHEAVES);
    race.prepare(0, Fixture::alloc);
    race.task(0, Fixture::alloc);
    race.task(1, |fixture| fixture.cache.flush());
    race.finally(|fixture| {
        let cpu = fixture.cache.cpus().next().unwrap();
        let has_refilled = cpu.sheaves()[0].is_some_and(|main| main.objects().len() > 0);
        assert!(has_refilled || cpu.sheaves()[0].is_none(), "a flush passed a sheaf by");
    });
    race.explore(2).reached(&[AllocCpuSheaf, SheafFlush]).broke_in();
}

#[test]
fn an_interrupt_flushes_its_own_cpu_in_the_middle_of_a_hit() {
    let mut race = Race::new(SHEAVES);
    let object = race.prepare(0, Fixture::alloc);
    race.task(0, move |fixture| (fixture.free(object), fixture.alloc()));
    race.interrupt(0, |fixture| fixture.heap.flush_this_cpu());
    race.explore(2).reached(&[AllocCpuSheaf, SheafFlush]).broke_in();
}

/// A sheaf holds a whole slab, so that slab is freed without a free list.
#[test]
fn a_whole_slab_is_freed_while_the_barn_is_emptied() {
    let mut race = Race::new(Setup { sheaf_capacity: 4, pages_per_node: 64, ..SHEAVES });
    let [next, stock @ .., _, _, _] = race.prepare(0, Fixture::alloc_bulk::<48>);
    let whole = race.prepare(1, Fixture::alloc_bulk::<4>);
    race.prepare(0, |fixture| (fixture.free_each(&stock), fixture.free_each(&whole)));
    race.task(0, move |fixture| fixture.free(next));
    race.task(1, |fixture| (fixture.cache.flush(), fixture.alloc()));
    race.explore(1).reached(&[SheafFlush, FreeSlab, AllocFromPartial]);
}

/// A refill walks a slab's free list before it swaps it, and meanwhile a flush adds to that list.
#[test]
fn a_refill_meets_a_flush_to_its_slab() {
    let mut race = Race::new(SHEAVES);
    let [a, _] = race.prepare(0, Fixture::alloc_bulk::<2>);
    race.prepare(1, move |fixture| fixture.free(a));
    race.task(0, Fixture::alloc_each::<3>);
    race.task(1, |fixture| fixture.heap.flush_this_cpu());
    race.explore(1).reached(&[CmpxchgDoubleFail, AllocFromPartial, FreeAddPartial]);
}

/// A sheaf of one node must not become the main sheaf of a CPU of another.
#[test]
fn a_refill_is_moved_to_another_node() {
    let mut race = Race::new(Setup { nodes: 2, ..SHEAVES });
    let task = race.task(0, Fixture::alloc);
    race.migration(task, 1);
    race.finally(|fixture| {
        for cpu in fixture.cache.cpus() {
            let mut objects = cpu.sheaves().into_iter().flatten().flat_map(|it| it.objects());
            let node_of = |object| fixture.cache.slab_at(object).unwrap().node().index();
            assert!(objects.all(|it| node_of(it) == cpu.id().index()), "another node's object");
        }
    });
    race.explore(2).reached(&[SheafRefill]);
}

#[test]
fn a_refill_is_interrupted_and_moved() {
    let mut race = Race::new(SHEAVES);
    race.prepare(0, Fixture::alloc_each::<2>);
    race.prepare(1, fill_sheaves);
    let task = race.task(0, Fixture::alloc);
    race.interrupt(0, Fixture::alloc);
    race.migration(task, 1);
    race.explore(2).reached(&[SheafRefill, AllocCpuSheaf, AllocSlab]);
}

#[test]
fn a_free_to_full_sheaves_is_interrupted_and_moved() {
    let mut race = Race::new(SHEAVES);
    race.prepare(1, fill_sheaves);
    let [a, b] = race.prepare(0, fill_sheaves);
    let task = race.task(0, move |fixture| fixture.free(a));
    race.interrupt(0, move |fixture| (fixture.free(b), fixture.alloc_each::<2>()));
    race.migration(task, 1);
    race.explore(2).reached(&[BarnPut, FreeCpuSheaf, AllocCpuSheaf]);
}

/// The barn has no room, so the task empties a sheaf into the slabs, with interrupts on.
#[test]
fn a_free_to_a_full_barn_is_interrupted_and_moved() {
    let mut race = Race::new(Setup { pages_per_node: 48, ..SHEAVES });
    let [a, b, rest @ ..] = race.prepare(0, Fixture::alloc_bulk::<26>);
    race.prepare(0, |fixture| fixture.free_each(&rest));
    let task = race.task(0, move |fixture| fixture.free(a));
    race.interrupt(0, move |fixture| (fixture.free(b), fixture.alloc_each::<4>()));
    race.migration(task, 1);
    race.explore(2).reached(&[SheafFlush, BarnGet, FreeSlowpath]);
}

#[test]
fn two_cpus_trade_through_the_barn() {
    let mut race = Race::new(SHEAVES);
    let [a, _] = race.prepare(0, fill_sheaves);
    race.task(0, move |fixture| (fixture.free(a), fixture.alloc_bulk::<4>()));
    race.task(1, Fixture::alloc);
    race.explore(2).reached(&[BarnPut, BarnGet, SheafRefill]).contended();
}

#[test]
fn a_shrink_meets_a_free_and_an_allocation() {
    let mut race = Race::new(SHEAVES);
    let [a, _] = race.prepare(0, fill_sheaves);
    race.task(0, move |fixture| (fixture.free(a), fixture.alloc()));
    race.task(1, |fixture| fixture.cache.shrink());
    race.explore(2).reached(&[BarnPut, SheafFlush, SheafRefill]).contended();
}

/// Objects of another node go home in a sheaf, to the barn that a refill is looking at.
#[test]
fn frees_from_another_node_meet_a_refill() {
    let mut race = Race::new(Setup { nodes: 2, ..SHEAVES });
    let [a, b, c, _] = race.prepare(0, Fixture::alloc_each::<4>);
    race.prepare(1, |fixture| fixture.free_each(&[a, b]));
    race.task(0, Fixture::alloc);
    race.task(1, move |fixture| fixture.free(c));
    race.explore(2).reached(&[BarnPut, BarnGet, SheafRefill]);
}

#[test]
fn sending_a_sheaf_home_is_interrupted_and_moved() {
    let mut race = Race::new(Setup { nodes: 2, ..SHEAVES });
    let [a, b, c, d] = race.prepare(0, Fixture::alloc_each::<4>);
    race.prepare(1, |fixture| fixture.free_each(&[a, b]));
    let task = race.task(1, move |fixture| fixture.free(c));
    race.interrupt(1, move |fixture| fixture.free(d));
    race.migration(task, 0);
    race.explore(2).reached(&[BarnPut, SheafFlush]).broke_in();
}

/// A flush of another node's objects meets the refill that is using their slab.
#[test]
fn a_flush_on_another_node_meets_a_refill() {
    let mut race = Race::new(Setup { nodes: 2, ..SHEAVES });
    let [a, b, ..] = race.prepare(0, Fixture::alloc_each::<4>);
    race.prepare(1, |fixture| fixture.free_each(&[a, b]));
    race.task(0, Fixture::alloc);
    race.task(1, |fixture| fixture.heap.flush_this_cpu());
    race.explore(1).reached(&[SheafFlush, FreeAddPartial, AllocFromPartial, AllocSlab]);
}
