//! Allocations that are not one buddy block, and memory that continues a region.

use std::alloc::Layout;
use std::sync::Mutex;

use lab::host::Host;
use lab::rng::Rng;
use slub::inspect::{BlockUse, Located};
use slub::{Gfp, Heap, NodeId, Order, PageBlock, Platform, Region, RegionError, ZoneKind};

use crate::support::{
    Buffer, MIB, PAGE, Scripted, TestHeap, assert_sound, heap_of, hoard, layout, mapping, used,
};

#[test]
fn any_free_run_is_served_and_is_the_largest_free_block() {
    let (heap, mut rng) = (heap_of(24 * MIB, ""), Rng::new(1));
    let before = used(heap);
    for len in [2, 3, 5, 9, 33, 1000, 1025, 5000] {
        let mut pages = hoard(heap, Gfp::ATOMIC);
        // Single pages fill the reserve again, and the run lies somewhere above them.
        let mut index = 0;
        pages.retain(|_| (index += 1, index > 200 || index % 2 == 0).1);
        let start = 300 + rng.below(500);
        // On an odd page, two pages are no block, and so cannot become a slab.
        let start = start + 1 - pages[start].as_ptr().addr() / PAGE % 2;
        let address = pages.drain(start..start + len).next().unwrap().as_ptr().addr();
        heap.reclaim();
        assert_eq!(heap.memory().largest_free, len);
        assert!(Buffer::new(heap, layout(len * PAGE + 1)).is_none());
        let run = Buffer::new(heap, layout(len * PAGE)).unwrap();
        assert_eq!(run.start.addr().get(), address);
        let last = heap.locate(address + len * PAGE - 1);
        let Some(Located::Block { start, pages, usage, .. }) = last else { panic!("not pages") };
        assert_eq!((start, pages, usage), (run.start, len, BlockUse::Large));
        assert!(heap.leaks().to_string().contains(&format!("1 {:12}  (large", len * PAGE)));
        assert_sound(heap);
    }
    assert_eq!(used(heap), before);
}

#[test]
fn neighbours_that_a_cpu_gives_back_together_merge_whatever_their_order() {
    let heap = heap_of(24 * MIB, "");
    heap.reclaim();
    let before = (used(heap), heap.memory().largest_free);
    let orders: [fn(usize) -> usize; 4] = [|at| at, |at| !at, |at| at ^ 5, usize::reverse_bits];
    for (order, rank) in
        (0..4).filter_map(Order::new).flat_map(|order| orders.map(|it| (order, it)))
    {
        let take = |_| PageBlock::uninit(heap, order, Gfp::KERNEL, None).unwrap();
        let mut blocks = Vec::from_iter((0..2000 >> order.get()).map(take));
        blocks.sort_by_key(|block| rank(block.as_ptr().addr() / (PAGE << order.get())));
        drop(blocks);
        assert_sound(heap);
        heap.reclaim();
        assert_eq!((used(heap), heap.memory().largest_free), before);
    }
}

#[test]
fn a_long_run_has_its_alignment() {
    let heap = heap_of(32 * MIB, "");
    let aligned = |align| Buffer::new(heap, Layout::from_size_align(5 * MIB, align).unwrap());
    assert!([8, PAGE << 3, MIB, 4 * MIB].map(aligned).iter().all(Option::is_some));
}

#[test]
fn the_peak_is_the_most_that_was_in_use() {
    let heap = heap_of(8 * MIB, "");
    let before = used(heap);
    let page = || PageBlock::uninit(heap, Order::ZERO, Gfp::KERNEL, None).unwrap();
    drop([(); 100].map(|()| page()));
    assert_eq!((used(heap), heap.memory().peak), (before, before + 100));
    drop(Buffer::new(heap, layout(300 * PAGE)));
    drop(page());
    assert_eq!(heap.memory().peak, before + 300);
}

fn heap_at(start: *mut u8, bytes: usize) -> TestHeap {
    let heap = Heap::with_hooks(Host::new(1, 2), Scripted::default());
    // SAFETY: tests pass a new mapping.
    unsafe { heap.add_region(Region::new(start, bytes)) }.unwrap();
    heap
}

#[test]
fn blocks_span_the_seams_of_extensions() {
    let (start, step) = (mapping(16 * MIB), 300 * 1024 + 123);
    let heap = heap_at(start, MIB + 77);
    for offset in (MIB + 77..9 * MIB).step_by(step) {
        // SAFETY: it is the next part of the mapping.
        unsafe { heap.add_region(Region::new(start.add(offset), step).as_extension()) }.unwrap();
    }
    let before = used(&heap);
    drop(Buffer::new(&heap, layout(8 * MIB)).unwrap());
    let block = PageBlock::zeroed(&heap, Order::MAX, Gfp::KERNEL, None).unwrap();
    assert_eq!(block.as_ptr().addr(), start.addr() + 4 * MIB);
    drop(block);
    assert_eq!(used(&heap), before);
}

#[test]
fn an_extension_must_continue_a_region_of_its_node_and_zone() {
    let start = mapping(4 * MIB);
    let heap = heap_at(start, MIB);
    let at = |offset, len| Region::new(start.wrapping_add(offset), len);
    // SAFETY: all of these are unused parts of the mapping, or are refused.
    let extend = |region: Region| unsafe { heap.add_region(region.as_extension()) };
    // SAFETY: it is an unused part of the mapping.
    unsafe { heap.add_region(at(3 * MIB, MIB)) }.unwrap();
    let next = at(MIB, MIB);
    for region in [
        at(MIB + PAGE, MIB),
        at(MIB / 2, MIB),
        next.on_node(NodeId::new(1)),
        next.in_zone(ZoneKind::Dma),
    ] {
        assert_eq!(extend(region), Err(RegionError::NotAdjacent));
    }
    assert_eq!(extend(at(MIB, 3 * MIB)), Err(RegionError::Overlaps));
    assert_eq!(extend(at(MIB, 100)), Err(RegionError::TooSmall));
    assert_eq!(heap.memory().used, 0);
    assert_eq!(extend(next), Ok(()));
    assert_sound(&heap);
}

#[test]
fn a_full_heap_can_be_extended() {
    let start = mapping(2 * MIB);
    let heap = heap_at(start, MIB);
    let _full = hoard(&heap, Gfp::ATOMIC);
    // SAFETY: it is the rest of the mapping.
    unsafe { heap.add_region(Region::new(start.add(MIB), MIB).as_extension()) }.unwrap();
    assert!(hoard(&heap, Gfp::ATOMIC).len() > 245);
    assert_sound(&heap);
}

/// One thread, with a break that moves up by what is asked for.
struct Sbrk {
    start: usize,
    asked: Mutex<Vec<usize>>,
}

// SAFETY: one thread uses it, and each region is the next part of one mapping.
unsafe impl Platform for Sbrk {
    slub_tests::one_thread!();

    fn more_memory_for(&self, _: NodeId, bytes: usize) -> Option<Region> {
        let mut asked = self.asked.lock().unwrap();
        let given: usize = asked.iter().sum();
        let region = Region::new(std::ptr::with_exposed_provenance_mut(self.start + given), bytes);
        (given + bytes <= 64 * MIB).then(|| asked.push(bytes))?;
        Some(if given == 0 { region } else { region.as_extension() })
    }
}

#[test]
fn a_platform_is_told_how_much_memory_is_needed() {
    let heap =
        Heap::new(Sbrk { start: mapping(64 * MIB).expose_provenance(), asked: Mutex::default() });
    let given = || heap.platform().asked.lock().unwrap().iter().sum::<usize>();
    let _small = Buffer::new(&heap, layout(100)).unwrap();
    assert!(given() < MIB / 2);
    let _large = Buffer::new(&heap, layout(20 * MIB)).unwrap();
    assert!(given() < 22 * MIB, "{:?}", heap.platform().asked);
    assert!(Buffer::new(&heap, layout(50 * MIB)).is_none());
    heap.check().unwrap();
}

#[test]
fn long_runs_of_one_length_fill_the_heap() {
    for pages in [33, 45, 70, 130, 260] {
        let heap = heap_of(32 * MIB, "");
        let runs: Vec<_> = std::iter::from_fn(|| Buffer::new(heap, layout(pages * PAGE))).collect();
        assert!(runs.len() * pages * PAGE > 28 * MIB, "{} of {pages} pages", runs.len());
    }
}
