//! The page allocator: its CPUs' lists, the buddy lists behind them, and running out.

use slub::Gfp;
use slub::Stat::*;

use crate::harness::{Object, Race, Setup, World};

pub fn page(world: &World) -> Object {
    world.alloc_pages(0, world.gfp()).unwrap()
}

/// Takes every page that a caller without the reserve can get.
pub fn exhaust(world: &World) -> Vec<Object> {
    std::iter::from_fn(|| world.alloc_pages(0, Gfp::KERNEL).ok()).collect()
}

/// A zone must be this large before its CPUs take pages from it in batches.
#[test]
fn a_cpus_page_list_is_restocked_and_spilled_under_interrupts_and_migration() {
    let mut race = Race::new(Setup { pages_per_node: 72, ..Setup::SMALL });
    let pages = race.prepare(1, |world| [(); 5].map(|()| page(world)));
    race.prepare(1, |world| world.free_each(&pages[1..]));
    let task = race.task(0, |world| world.free(page(world)));
    race.interrupt(1, move |world| (world.free(pages[0]), page(world)));
    race.migration(task, 1);
    race.explore(2).contended();
}

#[test]
fn buddies_are_freed_at_once_while_a_block_is_split() {
    let mut race = Race::new(Setup::SMALL);
    let mut pages = race.prepare(0, exhaust);
    pages.sort();
    let &[a, b, c, d] = pages.last_chunk().unwrap();
    race.prepare(0, |world| world.free_each(&[a, b]));
    race.task(0, move |world| world.free(c));
    race.task(1, move |world| (world.free(d), page(world)));
    race.explore(2).contended();
}

/// The only page to be had is another CPU's empty slab, so the allocation must get it back.
#[test]
fn a_blocking_allocation_reclaims_while_another_cpu_frees() {
    let mut race = Race::new(Setup::SMALL);
    let [a, b, c, d, last] = race.prepare(1, World::alloc_each);
    race.prepare(0, exhaust);
    race.prepare(1, |world| world.free_each(&[a, b, c, d]));
    race.task(0, page);
    race.task(1, move |world| world.free(last));
    race.explore(1).reached(&[FreeSlab, FreeRemovePartial]).contended();
}
