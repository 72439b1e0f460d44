//! The kinds of fault that users have met in other kernel allocators. Use before `main` is in
//! `hosted.rs`.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use lab::host::{self, Host, HostHeap};
use lab::observer::Observed;
use slub::{
    Context, CreateError, Gfp, Heap, NodeId, Options, Order, Platform, Region, RegionError,
    StartError, ZoneKind,
};

use crate::{MIB, bytes, exhaust, heap, heap_with, kfree_all, scribble, settled, unmerged};

/// Memory for a test to cut regions from, filled with a pattern if it is small.
struct Arena(NonNull<u8>, Layout);

impl Arena {
    fn new(size: usize) -> Self {
        let layout = Layout::from_size_align(size, 4 * MIB).unwrap();
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { System.alloc(layout) }).unwrap();
        scribble(start, 0, size, 0xee);
        Self(start, layout)
    }

    fn add(&self, heap: &HostHeap, offset: usize, len: usize) -> Result<(), RegionError> {
        assert!(offset + len <= self.1.size());
        // SAFETY: the region is in the arena, which outlives the heap, and an overlap is refused.
        unsafe { heap.add_region(Region::new(self.0.as_ptr().add(offset), len)) }
    }

    fn untouched(&self, range: std::ops::Range<usize>) -> bool {
        bytes(self.0, range.end)[range.start..].iter().all(|&byte| byte == 0xee)
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: `new` allocated it so.
        unsafe { System.dealloc(self.0.as_ptr(), self.1) };
    }
}

fn bare_heap() -> HostHeap {
    Heap::with_hooks(Host::new(1, 1), Observed::new())
}

fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

#[test]
fn an_interrupt_allocates_while_its_cpu_is_in_the_slow_path() {
    // A constructor runs in the one stretch of the slow path that has interrupts on.
    static HEAP: OnceLock<HostHeap> = OnceLock::new();
    static CACHE: OnceLock<slub::RawCache<'static, Host, Observed>> = OnceLock::new();
    static FROM_HANDLER: AtomicUsize = AtomicUsize::new(0);
    fn interrupt(_: NonNull<u8>) {
        let (machine, cache) = (HEAP.get().unwrap().platform(), CACHE.get().unwrap());
        if machine.context() == Context::Task && FROM_HANDLER.load(Relaxed) == 0 {
            FROM_HANDLER
                .store(machine.masked(|| cache.alloc(Gfp::ATOMIC)).unwrap().addr().get(), Relaxed);
        }
    }
    let heap = HEAP.get_or_init(|| heap(""));
    let cache =
        CACHE.get_or_init(|| heap.create_cache(unmerged(512).constructor(interrupt)).unwrap());

    let from_task = cache.alloc(Gfp::KERNEL).unwrap().addr().get();
    assert!(![0, from_task].contains(&FROM_HANDLER.load(Relaxed)));
    assert_eq!((cache.live_objects(), cache.stat(slub::Stat::CpuslabFlush)), (2, 1));
    heap.check().unwrap();
}

#[test]
fn an_interrupt_allocates_between_a_fast_path_s_read_and_its_swap() {
    let heap = heap("");
    let cache = heap.create_cache(unmerged(64)).unwrap();
    cache.alloc(Gfp::KERNEL).unwrap();
    let kept = Cell::new(None);
    let mut handler = |_, _| {
        let [first, second] = [(); 2].map(|()| cache.alloc(Gfp::ATOMIC).unwrap());
        kfree_all(&heap, [first]);
        kept.set(Some(second));
    };
    let ours = heap
        .platform()
        .preempting(&mut handler, || [(); 2].map(|()| cache.alloc(Gfp::KERNEL).unwrap()));
    assert!(!ours.contains(&kept.get().unwrap()));
    assert_eq!(cache.stat(slub::Stat::CmpxchgDoubleCpuFail), 1);
}

#[test]
fn every_size_gets_every_alignment() {
    for options in ["", "slab_debug", "slab_sheaves"] {
        let heap = heap_with(Observed::new(), 1, 1, 64, options);
        let before = settled(&heap);
        for align in (0..=22).map(|shift| 1 << shift) {
            for size in
                [1, 8, 24, 32, 65, 72, 96, 97, 129, 160, 192, 200, 3000, 8192, 8193, 3 * MIB]
            {
                let layout = layout(size, align);
                // SAFETY: the size is not zero, and each block is freed with its layout.
                unsafe {
                    let blocks = [(); 3].map(|()| NonNull::new(heap.alloc(layout)).unwrap());
                    for block in blocks {
                        assert!(block.addr().get().is_multiple_of(align), "{layout:?} {options}");
                        scribble(block, 0, size.min(9000), 1);
                        heap.dealloc(block.as_ptr(), layout);
                    }
                }
            }
        }
        assert_eq!((settled(&heap), heap.hooks().take_bugs().text), (before, String::new()));
    }
}

#[test]
fn realloc_keeps_alignment_and_copies_the_smaller_size() {
    for (options, align) in [("", 128), ("slab_debug", 128), ("slab_debug", 1), ("", 4096)] {
        let heap = heap(options);
        let mut size = 1;
        // SAFETY: the block is always passed with its present layout.
        unsafe {
            let mut block = NonNull::new(heap.alloc(layout(size, align))).unwrap();
            for next in [7, 90, 96, 128, 130, 384, 5000, 70_000, 9000, 8192, 190, 180, 3] {
                scribble(block, 0, size, size as u8);
                block =
                    NonNull::new(heap.realloc(block.as_ptr(), layout(size, align), next)).unwrap();
                assert!(block.addr().get().is_multiple_of(align));
                assert_eq!(bytes(block, size.min(next)), vec![size as u8; size.min(next)]);
                size = next;
            }
            heap.dealloc(block.as_ptr(), layout(size, align));
        }
        // A copy of the larger size would have run into a red zone.
        assert_eq!(heap.hooks().take_bugs().text, "");
    }
}

#[test]
fn a_failed_realloc_leaves_the_block_whole() {
    let heap = heap_with(Observed::new(), 1, 1, 2, "");
    // SAFETY: the block stays live until the end.
    unsafe {
        let block = NonNull::new(heap.alloc(layout(100, 8))).unwrap();
        scribble(block, 0, 100, 9);
        for size in [3 * MIB, 64 * MIB, isize::MAX as usize - 7] {
            assert!(heap.realloc(block.as_ptr(), layout(100, 8), size).is_null());
            assert!(heap.krealloc(block.as_ptr(), size, Gfp::KERNEL).is_err());
        }
        assert_eq!(bytes(block, 100), [9; 100]);
        heap.dealloc(block.as_ptr(), layout(100, 8));
    }
    heap.check().unwrap();
}

#[test]
fn a_region_too_small_for_a_page_is_refused_untouched() {
    let (arena, heap) = (Arena::new(MIB), bare_heap());
    for (offset, len) in [(0, 0), (1, 23), (4090, 23), (0, 4096), (4097, 8190), (3000, 5192 - 2000)]
    {
        assert_eq!(arena.add(&heap, offset, len), Err(RegionError::TooSmall), "{offset} {len}");
    }
    assert!(arena.untouched(0..MIB));
    assert!(heap.kmalloc(8, Gfp::KERNEL).is_err());
}

#[test]
fn a_region_that_wraps_or_names_no_node_is_refused() {
    let heap = bare_heap();
    let at = |address| std::ptr::without_provenance_mut(address);
    // SAFETY: all of these fail, so nothing is written.
    unsafe {
        assert_eq!(
            heap.add_region(Region::new(at(usize::MAX - 4095), 8192)),
            Err(RegionError::Wraps)
        );
        assert_eq!(
            heap.add_region(Region::new(at(usize::MAX - 100), 100)),
            Err(RegionError::TooSmall)
        );
        assert_eq!(heap.add_region(Region::new(at(0), 100)), Err(RegionError::TooSmall));
        assert_eq!(
            heap.add_region(Region::new(at(MIB), MIB).on_node(NodeId::new(1))),
            Err(RegionError::NoSuchNode)
        );
    }
}

#[test]
fn an_unaligned_region_is_trimmed_and_nothing_outside_it_is_written() {
    for (offset, len) in [(1, 300_001), (4095, 270_000), (8191, 12_290), (64, 4096 * 65 + 1)] {
        let (arena, heap) = (Arena::new(MIB), bare_heap());
        arena.add(&heap, offset, len).unwrap();
        let pages = exhaust(|| heap.alloc_pages(Order::ZERO, Gfp::ATOMIC | Gfp::ZERO, None));
        assert!(pages.len() + 3 >= len / 4160, "only {} pages of {len} bytes", pages.len());
        assert!(arena.untouched(0..offset) && arena.untouched(offset + len..MIB));
        heap.check().unwrap();
    }
}

#[test]
fn a_region_that_overlaps_another_is_refused_untouched() {
    let (arena, heap) = (Arena::new(4 * MIB), bare_heap());
    arena.add(&heap, MIB, MIB).unwrap();
    for (offset, len) in [
        (MIB, MIB),
        (0, 4 * MIB),
        (MIB / 2, MIB / 2 + 4096),
        (2 * MIB - 1, MIB),
        (MIB + 65536, 65536),
    ] {
        assert_eq!(arena.add(&heap, offset, len), Err(RegionError::Overlaps), "{offset} {len}");
    }
    assert!(arena.untouched(0..MIB) && arena.untouched(2 * MIB..4 * MIB));
    // Touching is not overlapping.
    arena.add(&heap, 0, MIB).and(arena.add(&heap, 2 * MIB, MIB)).unwrap();
    heap.check().unwrap();
}

#[test]
fn absurd_sizes_are_errors() {
    let heap = heap("");
    for size in
        [4 * MIB + 1, 1 << 31, 1 << 32, isize::MAX as usize, isize::MAX as usize + 1, usize::MAX]
    {
        assert!(heap.kmalloc(size, Gfp::KERNEL).is_err());
        assert!(heap.kcalloc(size, 2, Gfp::KERNEL).is_err());
        assert_eq!(heap.kmalloc_size_roundup(size), size);
        assert_eq!(heap.create_cache(unmerged(size)).unwrap_err(), CreateError::BadSize);
        assert_eq!(heap.create_cache(unmerged(8).align(size)).unwrap_err(), CreateError::BadAlign);
    }
    // This product wraps round to 16.
    assert!(heap.kmalloc_array((1 << 60) + 1, 16, Gfp::KERNEL).is_err());
    for layout in [layout(isize::MAX as usize, 1), layout(1, 1 << 62), layout(8, 8 * MIB)] {
        // SAFETY: the size is not zero.
        assert!(unsafe { heap.alloc(layout) }.is_null());
    }
}

#[test]
fn merging_stops_at_the_top_order() {
    let heap = bare_heap();
    host::add_memory(&heap, NodeId::new(0), ZoneKind::Normal, 32 * MIB).unwrap();
    let fresh = heap.zones().next().unwrap();
    for order in [Order::MAX, Order::new(4).unwrap()] {
        // SAFETY: each block is freed once.
        exhaust(|| heap.alloc_pages(order, Gfp::ATOMIC, None))
            .into_iter()
            .for_each(|block| unsafe { heap.free_pages(block) });
        assert_eq!(heap.zones().next(), Some(fresh));
    }
    assert_eq!(fresh.free_blocks[Order::MAX.get()], 7);
    heap.check().unwrap();
}

#[test]
fn all_of_a_16_gib_region_is_usable() {
    const SIZE: usize = 16 << 30;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: a new mapping, of which only the descriptors are touched. It is unmapped last.
    unsafe {
        let start = libc::mmap(
            std::ptr::null_mut(),
            SIZE,
            libc::PROT_READ | libc::PROT_WRITE,
            flags,
            -1,
            0,
        );
        assert_ne!(start, libc::MAP_FAILED);
        let heap = bare_heap();
        heap.add_region(Region::new(start.cast(), SIZE)).unwrap();
        let taken = |order: Order| {
            exhaust(|| heap.alloc_pages(order, Gfp::ATOMIC, None)).len() * order.pages()
        };
        let pages: usize = Order::all().rev().map(taken).sum();
        assert!(pages + 1 >= SIZE / (4096 + 64), "only {pages} pages");
        libc::munmap(start, SIZE);
    }
}

#[test]
fn blocks_are_aligned_by_absolute_address() {
    for offset in [4096, MIB + 12_288, 2 * MIB - 4096] {
        let (arena, heap) = (Arena::new(12 * MIB), bare_heap());
        arena.add(&heap, offset, 8 * MIB).unwrap();
        let blocks = exhaust(|| heap.kmalloc(2 * MIB, Gfp::KERNEL));
        assert!(
            blocks.len() >= 2
                && blocks.iter().all(|block| block.addr().get().is_multiple_of(2 * MIB))
        );
    }
}

#[test]
fn pages_come_from_every_region_though_the_first_is_tiny() {
    let (arena, heap) = (Arena::new(8 * MIB), bare_heap());
    arena.add(&heap, 0, 3 * 4096).unwrap();
    assert_eq!(heap.start(Options::new()), Err(StartError::OutOfMemory));
    for region in 1..100 {
        arena.add(&heap, region * 65536, 40_000).unwrap();
        heap.check().unwrap();
        if region == 20 {
            heap.start(Options::new()).unwrap();
        }
    }
    let before = settled(&heap);
    let objects = exhaust(|| heap.kmalloc(2048, Gfp::ATOMIC));
    assert_eq!(heap.memory().free + heap.memory().cached, 0);
    kfree_all(&heap, objects);
    assert_eq!(settled(&heap), before);
}

#[test]
fn a_nearly_full_heap_fails_cleanly_wherever_metadata_is_needed() {
    for options in ["", "slab_sheaves"] {
        let heap = heap_with(Observed::new(), 2, 1, 2, options);
        let before = settled(&heap);
        let mut pages = exhaust(|| heap.alloc_pages(Order::ZERO, Gfp::ATOMIC, None));
        let (mut caches, mut objects) = (Vec::new(), Vec::new());
        for page in pages.drain(..12) {
            // SAFETY: each page is freed once.
            unsafe { heap.free_pages(page) };
            caches.extend(std::iter::from_fn(|| heap.create_cache(unmerged(40)).ok()));
            objects.extend(exhaust(|| heap.kmalloc(24, Gfp::ATOMIC)));
            assert_eq!(heap.create_cache(unmerged(40)).unwrap_err(), CreateError::OutOfMemory);
            heap.check().unwrap();
        }
        kfree_all(&heap, objects);
        drop(caches);
        // SAFETY: each page is freed once.
        pages.into_iter().for_each(|page| unsafe { heap.free_pages(page) });
        assert_eq!(settled(&heap), before);
    }
}
