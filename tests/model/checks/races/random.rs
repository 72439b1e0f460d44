//! Cases too large to explore in full: four tasks that make random calls, on three CPUs and two
//! nodes, with interrupts and migrations.

use shuttle::rand::{Rng, thread_rng};
use slub::Stat::{self, *};

use super::caches::use_a_cache;
use crate::harness::{Fixture, Object, Race, Setup};

const LARGE: Setup =
    Setup { cpus: 3, nodes: 2, pages_per_node: 64, min_partial: 1, ..Setup::SMALL };

fn below(bound: usize) -> usize {
    thread_rng().gen_range(0..bound)
}

/// Up to `count` live objects, whoever allocated them.
fn any_objects(fixture: &Fixture, count: usize) -> Vec<Object> {
    let mut live = fixture.live_objects();
    (0..count.min(live.len())).map(|_| live.swap_remove(below(live.len()))).collect()
}

/// A call that does not block.
fn nonblocking_call(fixture: &Fixture) {
    match below(16) {
        0..5 => _ = fixture.alloc(),
        5 => _ = fixture.alloc_on(below(2)),
        6 => _ = fixture.alloc_bulk::<3>(),
        7 => fixture.free(fixture.alloc_pages(below(2), fixture.gfp()).unwrap()),
        8 | 9 => fixture.free_bulk(&any_objects(fixture, 3)),
        _ => fixture.free_each(&any_objects(fixture, 1)),
    }
}

fn any_call(fixture: &Fixture) {
    match below(400) {
        0 => fixture.heap.reclaim(),
        1..4 => use_a_cache(fixture),
        4..16 => fixture.cache.flush(),
        16..28 => fixture.cache.shrink(),
        _ => nonblocking_call(fixture),
    }
}

fn random_race(setup: Setup) -> Race {
    let mut race = Race::new(setup);
    for cpu in 0..3 {
        race.prepare(cpu, Fixture::alloc_each::<6>);
        race.interrupt(cpu, nonblocking_call);
        race.interrupt(cpu, nonblocking_call);
    }
    for cpu in [0, 0, 1, 2] {
        let task = race.task(cpu, |fixture| (0..8).for_each(|_| any_call(fixture)));
        race.migration(task, (cpu + 1) % 3);
        race.migration(task, cpu);
    }
    race
}

fn sample(setup: Setup, branches: &[Stat]) {
    random_race(setup).sample_bursts(1, 4, 1000).reached(branches).contended();
    random_race(setup).sample_bursts(2, 50, 1000).reached(branches).contended();
    random_race(setup).sample_priorities(3, 20, 1000).reached(branches).contended();
}

#[test]
fn a_crowd_shares_a_cache() {
    sample(LARGE, &[CmpxchgDoubleCpuFail, AllocRefill, CpuPartialDrain, FreeRemovePartial]);
}

#[test]
fn a_crowd_shares_a_cache_with_sheaves() {
    sample(Setup { sheaf_capacity: 1, ..LARGE }, &[BarnGet, BarnPut, SheafRefill, SheafFlush]);
}
