//! The page allocator: its CPUs' lists, the buddy lists behind them, and running out.

use slub::Gfp;
use slub::Stat::*;

use crate::harness::{Fixture, Object, Race, Setup};

pub fn page(fixture: &Fixture) -> Object {
    fixture.alloc_pages(0, fixture.gfp()).unwrap()
}

/// Allocates pages until only the reserve for atomic callers is left.
pub fn exhaust(fixture: &Fixture) -> Vec<Object> {
    std::iter::from_fn(|| fixture.alloc_pages(0, Gfp::KERNEL).ok()).collect()
}

/// A zone must be this large before its CPUs take pages from it in batches.
#[test]
fn a_cpus_page_list_is_restocked_and_spilled_under_interrupts_and_migration() {
    let mut race = Race::new(Setup { pages_per_node: 72, ..Setup::SMALL });
    let pages = race.prepare(1, |fixture| [(); 5].map(|()| page(fixture)));
    race.prepare(1, |fixture| fixture.free_each(&pages[1..]));
    let task = race.task(0, |fixture| fixture.free(page(fixture)));
    race.interrupt(1, move |fixture| (fixture.free(pages[0]), page(fixture)));
    race.migration(task, 1);
    race.explore(2).contended();
}

#[test]
fn buddies_are_freed_at_once_while_a_block_is_split() {
    let mut race = Race::new(Setup::SMALL);
    let mut pages = race.prepare(0, exhaust);
    pages.sort();
    let &[a, b, c, d] = pages.last_chunk().unwrap();
    race.prepare(0, |fixture| fixture.free_each(&[a, b]));
    race.task(0, move |fixture| fixture.free(c));
    race.task(1, move |fixture| (fixture.free(d), page(fixture)));
    race.explore(2).contended();
}

/// The only page available is in another CPU's empty slab, so the allocation must reclaim it.
#[test]
fn a_blocking_allocation_reclaims_while_another_cpu_frees() {
    let mut race = Race::new(Setup::SMALL);
    let [a, b, c, d, last] = race.prepare(1, Fixture::alloc_each);
    race.prepare(0, exhaust);
    race.prepare(1, |fixture| fixture.free_each(&[a, b, c, d]));
    race.task(0, page);
    race.task(1, move |fixture| fixture.free(last));
    race.explore(1).reached(&[FreeSlab, FreeRemovePartial]).contended();
}
