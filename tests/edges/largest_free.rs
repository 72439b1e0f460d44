//! What a heap reports as its largest free block can be had.

use lab::host::Host;
use lab::rng::Rng;
use slub::{Config, Heap, OneCpu, Options, Platform, Region, Tiny};

use crate::support::{Buffer, MIB, PAGE, layout, mapping};

/// Takes what is reported until that is nothing, on heaps of many sizes that start anywhere.
fn is_served<P: Platform>(platform: fn() -> P, hooks: impl Config + Copy, options: &'static str) {
    let (memory, mut rng) = (mapping(16 * MIB), Rng::new(3));
    for pages in (2..80).chain([128, 129, 200, 257, 513, 1025, 2500]) {
        let heap = Heap::with_options(platform(), hooks, Options::parse(options).unwrap());
        let region = Region::new(memory.wrapping_add(rng.below(4 * MIB)), pages * PAGE + 2000);
        // SAFETY: the last heap on this memory is gone.
        unsafe { heap.add_region(region) }.unwrap();
        let some = (0..pages % 16).map(|_| Buffer::new(&heap, layout(1 + rng.below(5 * PAGE))));
        let mut blocks = Vec::from_iter(some.flatten());
        blocks.retain(|_| rng.chance(50));
        while let largest @ 1.. = heap.memory().largest_free {
            let block = Buffer::new(&heap, layout(largest * PAGE));
            blocks.push(block.unwrap_or_else(|| panic!("{largest} of {pages} pages are refused")));
        }
        let (free, zone) = (heap.memory().free, heap.zones().next().unwrap());
        let has_started = heap.caches().any(|cache| cache.name() == "kmalloc-8");
        assert!(free <= zone.reserve || !has_started || pages < 40, "{free} of {pages} are left");
        heap.check().unwrap();
    }
}

#[test]
fn by_a_caller_that_may_use_the_reserve() {
    is_served(|| OneCpu::<12>, (), "");
    is_served(|| OneCpu::<12>, Tiny, "");
}

#[test]
fn by_a_caller_that_must_leave_it() {
    is_served(|| Host::<12>::new(1, 1), (), "");
    is_served(|| Host::<12>::new(1, 1), (), "slab_debug");
    is_served(|| Host::<12>::new(1, 1), Tiny, "");
}

#[test]
fn a_tiny_heap_reports_no_less_than_it_serves() {
    for pages in [9, 20, 50, 130, 300, 3000] {
        let heap = Heap::with_hooks(OneCpu::<12>, Tiny);
        // SAFETY: the mapping is new.
        unsafe { heap.add_region(Region::new(mapping(pages * PAGE), pages * PAGE)) }.unwrap();
        assert!(Buffer::new(&heap, layout(heap.memory().largest_free * PAGE + 1)).is_none());
    }
}
