//! What is resident: memory goes back to the system, and zeros cost nothing until they are touched.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;

use slub::{Gfp, Heap, Hosted, NodeId, Order, Platform, Region};

use crate::{KIB, MIB};

const PAGE: usize = 4 * KIB;

fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

/// How many of these bytes, which are whole pages, have memory behind them.
fn resident(start: *mut u8, len: usize) -> usize {
    let mut pages = vec![0; len / PAGE];
    // SAFETY: `pages` has a byte for each page.
    assert_eq!(unsafe { libc::mincore(start.cast(), len, pages.as_mut_ptr()) }, 0);
    pages.iter().filter(|&&page| page & 1 == 1).count() * PAGE
}

/// # Safety
/// The bytes must be the caller's to read.
unsafe fn all_are(byte: u8, start: *mut u8, len: usize) -> bool {
    // SAFETY: the caller owns them.
    unsafe { std::slice::from_raw_parts(start, len) }.iter().all(|&found| found == byte)
}

/// A block of 4 MiB that is full of `0xaa`. It lasts as long as `heap`.
fn dirty_block(heap: &Heap<Hosted>) -> NonNull<u8> {
    let block = heap.kmalloc(4 * MIB, Gfp::KERNEL).unwrap();
    // SAFETY: it has just been allocated.
    unsafe { block.write_bytes(0xaa, 4 * MIB) };
    block
}

#[test]
fn released_pages_are_not_resident_and_can_be_used_again() {
    let heap = Heap::new(Hosted::new());
    let block = dirty_block(&heap);
    // SAFETY: all of this is within the block.
    unsafe {
        heap.platform().release_pages(NonNull::slice_from_raw_parts(block.add(MIB), MIB));
        let block = block.as_ptr();
        assert_eq!(resident(block.add(MIB), MIB), 0);
        assert!(all_are(0xaa, block, MIB) && all_are(0xaa, block.add(2 * MIB), 2 * MIB));
        block.add(MIB).write_bytes(1, MIB);
        assert_eq!(resident(block, 4 * MIB), 4 * MIB);
    }
}

#[test]
fn a_long_run_is_zeroed_by_discarding_it_and_a_short_one_by_writing() {
    let heap = Heap::new(Hosted::new());
    for (len, expected) in [(PAGE, PAGE), (124 * KIB, 124 * KIB), (128 * KIB, 0), (3 * MIB, 0)] {
        let block = dirty_block(&heap);
        // SAFETY: all of this is within the block.
        unsafe {
            let run = block.add(PAGE);
            heap.platform().zero_pages(NonNull::slice_from_raw_parts(run, len));
            assert_eq!(resident(run.as_ptr(), len), expected, "{len} bytes");
            assert!(all_are(0, run.as_ptr(), len));
            assert_eq!([run.sub(1).read(), run.add(len).read()], [0xaa; 2]);
        }
    }
}

#[test]
fn shared_memory_that_the_program_added_is_still_zeroed() {
    let heap = Heap::new(Hosted::new());
    let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANON);
    // SAFETY: the mapping is new and is never unmapped, and the block is live.
    unsafe {
        let shared = libc::mmap(std::ptr::null_mut(), 16 * MIB, access, flags, -1, 0).cast::<u8>();
        heap.add_region(Region::new(shared, 16 * MIB)).unwrap();
        let block = dirty_block(&heap);
        assert!((shared..shared.add(16 * MIB)).contains(&block.as_ptr()));
        heap.platform().zero_pages(NonNull::slice_from_raw_parts(block, 4 * MIB));
        assert!(all_are(0, block.as_ptr(), 4 * MIB));
    }
}

#[test]
fn an_oversize_block_keeps_its_contents_and_alignment_through_every_resize() {
    let platform = Hosted::new();
    for align in [8, PAGE, 8 * MIB] {
        let mut size = 5 * MIB + 1;
        let mut block = platform.alloc_oversize_zeroed(layout(size, align)).unwrap();
        assert_eq!(resident(block.as_ptr(), 5 * MIB), 0);
        // SAFETY: the block is live, and has `size` bytes.
        unsafe {
            assert!(all_are(0, block.as_ptr(), size));
            block.write_bytes(0xaa, size);
            for new_size in [5 * MIB + 2, 33 * MIB, 9 * MIB - 1, 100, 6 * MIB] {
                let resized = platform.resize_oversize(block, layout(size, align), new_size);
                let resized = resized.unwrap();
                assert!(resized == block || new_size > size);
                assert!(resized.addr().get().is_multiple_of(align));
                assert!(all_are(0xaa, resized.as_ptr(), size.min(new_size)));
                (block, size) = (resized, new_size);
                block.write_bytes(0xaa, size);
            }
            platform.free_oversize(block, layout(size, align));
        }
    }
}

#[test]
fn a_new_region_has_the_size_that_was_asked_for_and_little_more() {
    for bytes in [PAGE, 64 * MIB, 200 * MIB + 1] {
        let heap = Heap::new(Hosted::new());
        let region = heap.platform().more_memory_for(NodeId::new(0), bytes).unwrap();
        // SAFETY: the platform offers it on these terms.
        unsafe { heap.add_region(region) }.unwrap();
        // Descriptors take a 64th of it.
        let total = heap.memory().total * PAGE;
        assert!((bytes - bytes / 64..bytes + 64 * MIB).contains(&total), "{total} for {bytes}");
    }
}

#[test]
fn reclaim_gives_freed_objects_and_pages_back_to_the_system() {
    let heap = Heap::new(Hosted::new());
    let sizes = [PAGE, PAGE, 64 * KIB, MIB].into_iter().cycle().take(400);
    let blocks: Vec<_> =
        sizes.map(|size| (heap.kmalloc(size, Gfp::KERNEL).unwrap(), size)).collect();
    let kept = dirty_block(&heap);
    let in_use =
        || blocks.iter().map(|&(block, size)| resident(block.as_ptr(), size)).sum::<usize>();
    // SAFETY: each block is live until it is freed, once.
    unsafe {
        blocks.iter().for_each(|&(block, size)| block.write_bytes(1, size));
        assert!(in_use() > 100 * MIB);
        blocks.iter().for_each(|&(block, _)| heap.kfree(block.as_ptr()));
        heap.reclaim();
        assert_eq!(in_use(), 0);
        assert!(all_are(0xaa, kept.as_ptr(), 4 * MIB));
    }
    heap.check().unwrap();
}

#[test]
fn a_large_zeroed_block_is_not_resident_until_it_is_touched() {
    let heap = Heap::new(Hosted::new());
    for size in [128 * KIB, MIB, Order::MAX.pages() * PAGE, 100 * MIB] {
        // The second round is likely to get the pages that the first one dirtied.
        for _ in 0..2 {
            // SAFETY: the block is live until it is freed with its layout.
            unsafe {
                let block = heap.alloc_zeroed(layout(size, PAGE));
                assert_eq!(resident(block, size), 0, "{size} bytes");
                assert!(all_are(0, block, size));
                block.write_bytes(0xaa, size);
                heap.dealloc(block, layout(size, PAGE));
            }
        }
    }
}

#[test]
fn an_oversize_block_grows_without_being_copied() {
    let heap = Heap::new(Hosted::new());
    // SAFETY: the block is live until it is freed with its last layout.
    unsafe {
        let block = heap.alloc(layout(32 * MIB, 8));
        block.write(7);
        let grown = heap.realloc(block, layout(32 * MIB, 8), 100 * MIB);
        assert_eq!(grown.read(), 7);
        // The one write may have brought in a huge page.
        assert!(resident(grown, 100 * MIB) <= 2 * MIB);
        heap.dealloc(grown, layout(100 * MIB, 8));
    }
}
