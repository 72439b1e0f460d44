//! Weak memory: each way in which one CPU hands memory to another.
//!
//! The actors share nothing but the heap, so only its own orderings can keep them from a data race.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use slub::Stat::*;
use slub::inspect::Located;
use slub::{CacheFlags, CacheSpec, Gfp, Heap, Options, Region};

use super::caches::use_a_cache;
use super::slabs::{partial_slab, two_overflows};
use crate::harness::{Fixture, Model, ModelConfig, Race, Setup, Swap, note_read};

/// The values that a condition has had, over all schedules.
#[derive(Clone, Default)]
struct Answers(Rc<RefCell<BTreeSet<bool>>>);

impl Answers {
    fn note(&self, answer: bool) {
        self.0.borrow_mut().insert(answer);
    }

    #[track_caller]
    fn assert_both(&self) {
        assert_eq!(self.0.borrow().len(), 2, "every schedule answered {:?}", self.0.borrow());
    }
}

// Remote frees. The old owner's last use of an object, and the relaxed store of its free pointer,
// must happen before the next owner's first use.

#[test]
fn a_remote_free_meets_a_refill() {
    let mut race = Race::new(Setup::WEAK);
    let [a, b, ..] = race.prepare(0, Fixture::alloc_each::<4>);
    race.task(0, Fixture::alloc_each::<2>);
    race.task(1, move |fixture| fixture.free_each(&[a, b]));
    race.explore_weak(2, 1).reached(&[FreeFrozen, AllocRefill, CmpxchgDoubleFail]).reordered();
}

#[test]
fn a_remote_free_meets_a_refill_without_a_double_width_swap() {
    let mut race = Race::new(Setup { double_width: false, ..Setup::WEAK });
    let [a, b, ..] = race.prepare(0, Fixture::alloc_each::<4>);
    race.task(0, Fixture::alloc_each::<2>);
    race.task(1, move |fixture| fixture.free_each(&[a, b]));
    race.explore_weak(2, 1).reached(&[FreeFrozen, AllocRefill, CmpxchgDoubleFail]).reordered();
}

/// CPU 0 may acquire only the second swap, and follows the free pointer that came before the first.
#[test]
fn two_remote_frees_reach_a_third_cpu() {
    let mut race = Race::new(Setup { cpus: 3, ..Setup::WEAK });
    let [a, b, ..] = race.prepare(0, Fixture::alloc_each::<4>);
    race.task(0, Fixture::alloc_each::<2>);
    race.task(1, move |fixture| fixture.free(a));
    race.task(2, move |fixture| fixture.free(b));
    race.explore_weak(1, 1).reached(&[FreeFrozen, AllocRefill, CpuPartialFree]).reordered();
}

#[test]
fn a_remote_free_meets_a_flush() {
    let mut race = Race::new(Setup::WEAK);
    let [a, b] = race.prepare(0, Fixture::alloc_each);
    race.task(0, |fixture| (fixture.cache.flush(), fixture.alloc()));
    race.task(1, move |fixture| fixture.free_each(&[a, b]));
    race.explore_weak(1, 2).reached(&[DeactivateToTail, DeactivateEmpty]).reordered();
}

/// The slab's state is the same before and after (ABA), so the delayed compare-and-swap succeeds.
/// Only that swap can acquire what CPU 1 did to the slab's descriptor meanwhile.
#[test]
fn a_full_slab_is_reused_while_a_free_to_it_is_held_up() {
    let mut race = Race::new(Setup { cpus: 3, ..Setup::WEAK });
    let [a, b, _, _, other, ..] = race.prepare(2, Fixture::alloc_each::<9>);
    // CPU 0 will link the slab to another, where CPU 1 linked it to none.
    race.prepare(0, |fixture| (fixture.cache.set_cpu_partial(4).unwrap(), fixture.free(other)));
    race.task(0, move |fixture| fixture.free(a));
    race.task(1, move |fixture| (fixture.free(b), fixture.alloc_each::<2>()));
    let explored = race.explore_weak(1, 2);
    explored.reached(&[CpuPartialFree, CpuPartialAlloc, DeactivateBypass]).reordered();
}

#[test]
fn the_last_free_of_a_slab_meets_the_reuse_of_its_page() {
    let mut race = Race::new(Setup::WEAK);
    let [a, b] = race.prepare(0, partial_slab);
    race.task(0, move |fixture| (fixture.free(a), fixture.alloc_pages(0, fixture.gfp()).unwrap()));
    race.task(1, move |fixture| (fixture.free(b), fixture.alloc_pages(0, fixture.gfp()).unwrap()));
    race.explore_weak(1, 2).reached(&[CmpxchgDoubleFail, FreeRemovePartial]).reordered();
}

// New slabs. Their free pointers and descriptors must be written before anyone else can find them.

#[test]
fn a_new_slab_reaches_another_cpu_by_way_of_its_node() {
    let mut race = Race::new(Setup::WEAK);
    race.task(0, |fixture| (fixture.alloc(), fixture.cache.flush()));
    race.task(1, Fixture::alloc_each::<2>);
    race.explore_weak(1, 1).reached(&[AllocSlab, AllocFromPartial]).reordered();
}

/// A lookup takes no lock until it has found the page's cache, and then relies on the page's slab.
#[test]
fn a_new_slab_is_found_by_its_address() {
    let mut race = Race::new(Setup::WEAK);
    // The page that a CPU freed last is the one that it takes next.
    let page = race.prepare(0, |fixture| {
        let page = fixture.alloc_pages(0, fixture.gfp()).unwrap();
        fixture.free(page);
        page.address()
    });
    let found = Answers::default();
    let answers = found.clone();
    race.task(0, Fixture::alloc);
    race.task(1, move |fixture| {
        let Some(Located::Slab(cache)) = fixture.heap.locate(page) else {
            return answers.note(false);
        };
        assert_eq!(cache.id(), fixture.cache.id());
        answers.note(true);
    });
    race.explore_weak(1, 2).reached(&[AllocSlab]).reordered();
    found.assert_both();
}

/// The task may read the free list of the CPU that it has left, while that loads a new slab.
#[test]
fn a_task_that_was_moved_reads_its_old_cpus_new_slab() {
    let mut race = Race::new(Setup::WEAK);
    let task = race.task(0, |fixture| fixture.alloc_on(0));
    race.migration(task, 1);
    race.interrupt(0, Fixture::alloc);
    race.explore_weak(1, 1).reached(&[AllocSlab, CmpxchgDoubleCpuFail]).reordered();
}

// New caches. A record is written with plain stores, which must come before any other CPU's use.

#[test]
fn a_new_cache_is_found_by_a_walk() {
    let mut race = Race::new(Setup::WEAK);
    let found = Answers::default();
    let answers = found.clone();
    race.task(0, use_a_cache);
    race.task(1, move |fixture| {
        let newest = fixture.heap.caches().next().unwrap();
        note_read(newest.name());
        answers.note((newest.name(), newest.object_size()) == ("passing", 1600));
    });
    race.explore_weak(1, 1).contended();
    found.assert_both();
}

#[test]
fn a_new_cache_is_merged_into() {
    let mut race = Race::new(Setup::WEAK);
    let merged = Answers::default();
    for (cpu, name) in ["first", "second"].into_iter().enumerate() {
        let answers = merged.clone();
        race.task(cpu, move |fixture| {
            let cache = fixture.heap.create_cache(CacheSpec::new(name, 1600).mergeable()).unwrap();
            note_read(cache.name());
            answers.note(cache.name() != name);
        });
    }
    race.explore_weak(1, 1).contended().reordered();
    merged.assert_both();
}

/// `kmalloc` finds its caches with no lock, while another CPU may be making them.
#[test]
fn the_caches_of_kmalloc_are_used_as_soon_as_they_exist() {
    type Unstarted = Heap<Model, ModelConfig>;
    let mut race = Race::new(Setup { spare_pages: 32, ..Setup::WEAK });
    let heap = race.prepare(0, |fixture| {
        let (place, taken) = (fixture.spare().cast::<Unstarted>(), size_of::<Unstarted>());
        let platform = Model { cpus: 2, nodes: 1, swap: Swap::Masked };
        let options = Options::parse("slab_max_order=0").unwrap();
        // SAFETY: the spare pages last as long as the race. The heap has the first of them, and its
        // region the rest.
        unsafe {
            place.write(Heap::with_options(platform, ModelConfig::default(), options));
            let region = Region::new(place.add(1).as_ptr().cast(), fixture.spare().len() - taken);
            place.as_ref().add_region(region).unwrap();
            place.as_ref()
        }
    });
    let started = Answers::default();
    let answers = started.clone();
    race.task(0, move |_| answers.note(heap.start(heap.options()).is_ok()));
    race.task(1, move |fixture| {
        fixture.unregister(fixture.register_other(heap.kmalloc(64, Gfp::KERNEL).unwrap(), 64))
    });
    // With no preemption at all, a load can still see the heap as it was at any point of its start.
    race.explore_weak(0, 2).reordered();
    started.assert_both();
}

// Locks. What one holder did must happen before what the next does.

#[test]
fn a_nodes_lock_orders_its_partial_list() {
    let race = two_overflows(Setup::WEAK);
    race.explore_weak(2, 1).reached(&[CpuPartialDrain, FreeAddPartial]).contended().reordered();
}

#[test]
fn a_zones_lock_orders_the_reuse_of_pages() {
    let mut race = Race::new(Setup { pages_per_node: 64, ..Setup::WEAK });
    let block = race.prepare(0, |fixture| fixture.alloc_pages(4, fixture.gfp()).unwrap());
    let reused = Answers::default();
    let answers = reused.clone();
    race.task(0, move |fixture| fixture.free(block));
    race.task(1, move |fixture| {
        answers.note(fixture.alloc_pages(4, fixture.gfp()).unwrap() == block)
    });
    race.explore_weak(1, 1).contended();
    reused.assert_both();
}

/// An object in a sheaf passes through no compare-and-swap, so only the barn's lock orders its
/// uses.
#[test]
fn a_barns_lock_orders_the_objects_in_its_sheaves() {
    let mut race = Race::new(Setup { sheaf_capacity: 2, ..Setup::WEAK });
    let objects = race.prepare(0, Fixture::alloc_each::<8>);
    race.task(0, move |fixture| fixture.free_each(&objects));
    race.task(1, Fixture::alloc);
    race.explore_weak(1, 1).reached(&[BarnPut, BarnGet]).contended().reordered();
}

/// A debug cache changes a slab with two stores, and paints its objects with plain ones.
#[test]
fn a_nodes_lock_orders_a_debug_caches_objects() {
    let mut race = Race::new(Setup { flags: CacheFlags::DEBUG, object_size: 1500, ..Setup::WEAK });
    let [a, _] = race.prepare(0, Fixture::alloc_each);
    race.task(0, move |fixture| fixture.free(a));
    race.task(1, |fixture| fixture.free(fixture.alloc()));
    race.explore_weak(1, 1).reached(&[FreeAddPartial, AllocSlab]).contended().reordered();
}
