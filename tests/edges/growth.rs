//! A heap that can grow uses its free memory first.

use std::alloc::Layout;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use slub::{CpuId, Gfp, Heap, NodeId, Options, Order, PageBlock, Platform, Region};

use crate::support::{Buffer, MIB, PAGE, layout, mapping};

const LIMIT: usize = 1024 * MIB;

/// Memory that grows at its end in multiples of `step`, as WebAssembly's does.
struct Linear {
    start: usize,
    step: usize,
    /// Whether each step is given as an extension, or as a region of its own.
    extends: bool,
    len: AtomicUsize,
}

// SAFETY: one thread uses it, and each region is the next part of one mapping.
unsafe impl Platform for Linear {
    slub_tests::one_thread!();

    fn more_memory_for(&self, _: NodeId, bytes: usize) -> Option<Region> {
        let (len, more) = (self.len.load(Relaxed), bytes.next_multiple_of(self.step));
        (len + more <= LIMIT).then(|| self.len.store(len + more, Relaxed))?;
        let region = Region::new(ptr::with_exposed_provenance_mut(self.start + len), more);
        Some(if self.extends && len > 0 { region.as_extension() } else { region })
    }
}

fn growing(step: usize, extends: bool) -> Heap<Linear> {
    let start = mapping(LIMIT).expose_provenance();
    let heap = Heap::new(Linear { start, step, extends, len: AtomicUsize::new(0) });
    heap.start(Options::new()).unwrap();
    heap
}

fn given(heap: &Heap<Linear>) -> usize {
    heap.platform().len.load(Relaxed)
}

/// Takes every page that needs no growth, and frees `holes` runs of `len` again, each on an odd page.
fn with_holes(heap: &Heap<Linear>, holes: usize, len: usize) -> impl Sized {
    let mut pages = Vec::new();
    let has_spare = || heap.zones().any(|zone| zone.free > zone.reserve);
    while has_spare() || heap.cached_pages(CpuId::new(0)) > 0 {
        pages.push(PageBlock::uninit(heap, Order::ZERO, Gfp::NOWAIT, None).unwrap());
    }
    pages.sort_by_key(|page| page.as_ptr());
    let first = (pages[pages.len() / 2].as_ptr().addr() / PAGE) | 1;
    let stride = (len + 1).next_multiple_of(2);
    pages.retain(|page| {
        let offset = (page.as_ptr().addr() / PAGE).wrapping_sub(first);
        offset >= holes * stride || offset % stride >= len
    });
    heap.reclaim();
    pages
}

#[test]
fn rounds_of_the_same_blocks_take_little_more_than_they_hold() {
    for step in [PAGE, 64 << 10, MIB] {
        let heap = growing(step, true);
        let near = |pages: usize| [pages * PAGE - 8, pages * PAGE, pages * PAGE + 8];
        let sizes = [3, 16, 32, 48, 256].into_iter().flat_map(near).chain([100, 17 * MIB]);
        for _ in 0..20 {
            drop(Vec::from_iter(
                sizes.clone().map(|size| Buffer::new(&heap, layout(size)).unwrap()),
            ));
        }
        let live: usize = sizes.sum();
        assert!(given(&heap) < live + live / 2, "{} bytes for {live}", given(&heap));
        heap.check().unwrap();
    }
}

#[test]
fn a_free_run_that_is_no_block_is_used_first() {
    for (len, holes) in [(3, 400), (4, 100), (17, 20), (32, 10), (33, 10), (300, 3)] {
        let heap = growing(32 * MIB, false);
        let _rest = with_holes(&heap, holes, len);
        for _ in 0..2 {
            let take = |_| Buffer::new(&heap, layout(len * PAGE)).unwrap();
            // Some may get a whole block from among the reserve's pages, which holes then make good.
            drop(Vec::from_iter((0..holes - holes / 10).map(take)));
            heap.reclaim();
        }
        assert_eq!(given(&heap), 32 * MIB, "{len} pages");
        heap.check().unwrap();
    }
}

#[test]
fn a_block_that_must_move_takes_a_tight_place_before_more_memory() {
    for len in [5, 40, 300] {
        let heap = growing(32 * MIB, false);
        let mut buffer = Buffer::new(&heap, layout(100)).unwrap();
        let _rest = with_holes(&heap, 1, len);
        assert_eq!(buffer.resize(len * PAGE), Some(true));
        assert_eq!(given(&heap), 32 * MIB, "{len} pages");
    }
}

#[test]
fn an_aligned_run_is_found_across_seams() {
    let heap = growing(64 << 10, true);
    drop(Vec::from_iter((0..2000).map(|_| Buffer::new(&heap, layout(PAGE)).unwrap())));
    heap.reclaim();
    let before = given(&heap);
    assert!(heap.memory().largest_free >= 32);
    let _run = Buffer::new(&heap, Layout::from_size_align(20 * PAGE, 4 * PAGE).unwrap()).unwrap();
    assert_eq!(given(&heap), before);
}

#[test]
fn the_free_end_of_the_heap_counts_towards_a_larger_block() {
    let heap = growing(64 << 10, true);
    for mib in 1..=40 {
        drop(Buffer::new(&heap, layout(mib * MIB)).unwrap());
        assert!(given(&heap) < (mib + 1) * MIB * 9 / 8, "{} for {mib} MiB", given(&heap));
    }
}

#[test]
fn a_block_at_the_end_of_the_heap_grows_with_it() {
    let grow: [fn(usize) -> usize; 2] = [|size| size + PAGE, |size| size * 2];
    for grow in grow {
        let heap = growing(64 << 10, true);
        let (mut buffer, mut size) = (Buffer::new(&heap, layout(PAGE)).unwrap(), PAGE);
        while size < 32 * MIB {
            size = grow(size);
            buffer.resize(size).unwrap();
        }
        assert!(given(&heap) < size + size / 2, "{} bytes for {size}", given(&heap));
        heap.check().unwrap();
    }
}

#[test]
fn a_platform_that_stops_extending_is_asked_for_the_whole_block() {
    let heap = growing(64 << 10, false);
    let start = heap.platform().start + LIMIT - 8 * MIB;
    let half = |offset| Region::new(ptr::with_exposed_provenance_mut(start + offset), 4 * MIB);
    // SAFETY: the platform does not come to the end of its mapping.
    unsafe { heap.add_region(half(0)).and(heap.add_region(half(4 * MIB).as_extension())) }.unwrap();
    assert!(Buffer::new(&heap, layout(10 * MIB)).is_some());
    assert!(given(&heap) < 14 * MIB);
}

#[test]
fn scattered_pages_make_small_slabs_before_the_heap_grows() {
    let heap = growing(32 * MIB, false);
    let _rest = with_holes(&heap, 2000, 1);
    let _objects = Vec::from_iter((0..4 * 1500).map(|_| Buffer::new(&heap, layout(1024)).unwrap()));
    assert_eq!(given(&heap), 32 * MIB);
}

#[test]
fn a_large_kmalloc_is_found_across_seams() {
    let heap = growing(64 << 10, false);
    let step = |index: usize| {
        let start = heap.platform().start + LIMIT / 2 + index * MIB / 4;
        Region::new(ptr::with_exposed_provenance_mut(start), MIB / 4)
    };
    // SAFETY: the platform does not come to this part of its mapping.
    unsafe {
        heap.add_region(step(0)).unwrap();
        (1..16).for_each(|index| heap.add_region(step(index).as_extension()).unwrap());
    }
    let before = given(&heap);
    heap.kmalloc(MIB, Gfp::KERNEL).unwrap();
    assert_eq!(given(&heap), before);
}
