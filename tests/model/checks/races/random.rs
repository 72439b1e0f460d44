//! Cases too large to explore in full: four tasks that make random calls, on three CPUs and two
//! nodes, with interrupts and migrations.

use shuttle::rand::{Rng, thread_rng};
use slub::Stat::{self, *};

use super::caches::use_a_cache;
use crate::harness::{Object, Race, Setup, World};

const LARGE: Setup =
    Setup { cpus: 3, nodes: 2, pages_per_node: 64, min_partial: 1, ..Setup::SMALL };

fn below(bound: usize) -> usize {
    thread_rng().gen_range(0..bound)
}

/// Up to `count` live objects, whoever allocated them.
fn any_objects(world: &World, count: usize) -> Vec<Object> {
    let mut live = world.live_objects();
    (0..count.min(live.len())).map(|_| live.swap_remove(below(live.len()))).collect()
}

/// A call that does not block.
fn quick_call(world: &World) {
    match below(16) {
        0..5 => _ = world.alloc(),
        5 => _ = world.alloc_on(below(2)),
        6 => _ = world.alloc_bulk::<3>(),
        7 => world.free(world.alloc_pages(below(2), world.gfp()).unwrap()),
        8 | 9 => world.free_bulk(&any_objects(world, 3)),
        _ => world.free_each(&any_objects(world, 1)),
    }
}

fn any_call(world: &World) {
    match below(400) {
        0 => world.heap.reclaim(),
        1..4 => use_a_cache(world),
        4..16 => world.cache.flush(),
        16..28 => world.cache.shrink(),
        _ => quick_call(world),
    }
}

fn crowd(setup: Setup) -> Race {
    let mut race = Race::new(setup);
    for cpu in 0..3 {
        race.prepare(cpu, World::alloc_each::<6>);
        race.interrupt(cpu, quick_call);
        race.interrupt(cpu, quick_call);
    }
    for cpu in [0, 0, 1, 2] {
        let task = race.task(cpu, |world| (0..8).for_each(|_| any_call(world)));
        race.migration(task, (cpu + 1) % 3);
        race.migration(task, cpu);
    }
    race
}

fn sample(setup: Setup, branches: &[Stat]) {
    crowd(setup).sample_bursts(1, 4, 1000).reached(branches).contended();
    crowd(setup).sample_bursts(2, 50, 1000).reached(branches).contended();
    crowd(setup).sample_priorities(3, 20, 1000).reached(branches).contended();
}

#[test]
fn a_crowd_shares_a_cache() {
    sample(LARGE, &[CmpxchgDoubleCpuFail, AllocRefill, CpuPartialDrain, FreeRemovePartial]);
}

#[test]
fn a_crowd_shares_a_cache_with_sheaves() {
    sample(Setup { sheaf_capacity: 1, ..LARGE }, &[BarnGet, BarnPut, SheafRefill, SheafFlush]);
}
