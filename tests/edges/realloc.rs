//! Resizing by layout: in place where it can be, and never failing to shrink.

use std::alloc::{GlobalAlloc, Layout, System};
use std::collections::HashMap;
use std::iter;
use std::ptr::NonNull;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use allocator_api2::alloc::Allocator;
use lab::rng::Rng;
use slub::{Gfp, Heap, Platform, Region};

use crate::support::{Buffer, MIB, PAGE, assert_sound, heap_of, layout, mapping, used};

fn fill(heap: &dyn GlobalAlloc) -> Vec<Buffer<'_>> {
    let sizes = (3..20).rev().map(|shift| 1 << shift).chain([96, 192]);
    sizes.flat_map(|size| iter::from_fn(move || Buffer::new(heap, layout(size)))).collect()
}

#[test]
fn a_block_shrinks_on_a_full_heap() {
    for options in ["", "slab_debug=FZPU", "slab_sheaves"] {
        let heap = heap_of(4 * MIB, options);
        let before = used(heap);
        let steps = [(512, 8), (8192, 100), (5 * PAGE, 5000), (MIB, 20 * PAGE), (MIB / 2, 1)];
        let mut blocks = steps.map(|(size, _)| Buffer::new(heap, layout(size)).unwrap());
        let mut rest = Vec::new();
        for (block, (_, size)) in blocks.iter_mut().zip(steps) {
            rest.push(heap.platform().masked(|| fill(heap)));
            assert_eq!(block.resize(size), Some(false));
            // It still has room for the whole of its class.
            assert!(size > 8192 || block.resize(heap.kmalloc_size_roundup(size)) == Some(false));
        }
        assert!(heap.memory().free + heap.memory().cached >= 127, "the tail was not freed");
        drop((blocks, rest));
        assert_eq!(used(heap), before);
    }
}

#[test]
fn pages_grow_and_shrink_where_they_are() {
    let heap = heap_of(32 * MIB, "");
    let before = used(heap);
    let mut buffer = Buffer::new(heap, layout(5 * MIB)).unwrap();
    for pages in (1281..5000).step_by(7).chain((3..5000).rev().step_by(13)) {
        assert_eq!(buffer.resize(pages * PAGE - 1), Some(false));
        assert_eq!(heap.memory().used, before + pages);
    }
    drop(buffer);
    assert_eq!(used(heap), before);
}

#[test]
fn buffers_that_grow_side_by_side_are_seldom_copied() {
    let heap = heap_of(128 * MIB, "");
    let mut buffers = [(); 3].map(|()| Buffer::new(heap, layout(PAGE)).unwrap());
    let mut copied = 0;
    for size in (2 * PAGE..8 * MIB).step_by(PAGE) {
        let moves =
            buffers.iter_mut().filter_map(|buffer| buffer.resize(size).unwrap().then_some(size));
        copied += moves.sum::<usize>();
    }
    assert!(copied < 3 * 5 * 8 * MIB, "{} MiB were copied", copied / MIB);
}

#[test]
fn any_resize_keeps_contents_zeroes_and_charges() {
    let (heap, mut rng) = (heap_of(16 * MIB, "slab_debug=FZPU"), Rng::new(7));
    let before = used(heap);
    for gfp in
        [Gfp::KERNEL, Gfp::NOWAIT | Gfp::ACCOUNT, Gfp::KERNEL | Gfp::ACCOUNT | Gfp::RECLAIMABLE]
    {
        let allocator = heap.allocator(gfp);
        let mut old = layout(0);
        let mut block = allocator.allocate(old).unwrap().cast::<u8>();
        for _ in 0..500 {
            let limit = 1 << rng.below(19);
            let new = Layout::from_size_align(rng.below(limit), 1 << rng.below(16)).unwrap();
            // SAFETY: the block is live, and has the layout `old` before and `new` after.
            let bytes = unsafe {
                let resize = if new.size() < old.size() {
                    Allocator::shrink
                } else {
                    Allocator::grow_zeroed
                };
                resize(&allocator, block, old, new).unwrap().as_mut()
            };
            let (kept, added) = bytes.split_at(old.size().min(new.size()));
            assert!(kept.iter().all(|&byte| byte == 7) && added.iter().all(|&byte| byte == 0));
            assert!(bytes.as_ptr().addr().is_multiple_of(new.align()));
            bytes.fill(7);
            (block, old) = (NonNull::from(bytes).cast(), new);
        }
        // SAFETY: the block is live, and has this layout.
        unsafe { allocator.deallocate(block, old) };
        assert_eq!((used(heap), heap.hooks().charged.load(Relaxed)), (before, 0));
    }
    assert_sound(heap);
}

/// One thread, with oversize blocks from the system that must come back with their own layouts.
#[derive(Default)]
struct Lender {
    blocks: Mutex<HashMap<usize, Layout>>,
    is_full: AtomicBool,
}

// SAFETY: one thread uses it, and the system's blocks meet `GlobalAlloc`'s terms.
unsafe impl Platform for Lender {
    slub_tests::one_thread!();

    fn alloc_oversize(&self, layout: Layout) -> Option<NonNull<u8>> {
        // SAFETY: the size is not zero.
        let block = (!self.is_full.load(Relaxed))
            .then(|| NonNull::new(unsafe { System.alloc(layout) }))??;
        self.blocks.lock().unwrap().insert(block.addr().get(), layout);
        Some(block)
    }

    unsafe fn resize_oversize(
        &self,
        block: NonNull<u8>,
        old: Layout,
        size: usize,
    ) -> Option<NonNull<u8>> {
        let mut blocks = self.blocks.lock().ok().filter(|_| !self.is_full.load(Relaxed))?;
        assert_eq!(blocks.remove(&block.addr().get()), Some(old));
        // SAFETY: the block is live, and has this layout.
        let block = NonNull::new(unsafe { System.realloc(block.as_ptr(), old, size) })?;
        blocks.insert(block.addr().get(), Layout::from_size_align(size, old.align()).unwrap());
        Some(block)
    }

    unsafe fn free_oversize(&self, block: NonNull<u8>, layout: Layout) {
        assert_eq!(self.blocks.lock().unwrap().remove(&block.addr().get()), Some(layout));
        // SAFETY: the block is live, and has this layout.
        unsafe { System.dealloc(block.as_ptr(), layout) };
    }
}

#[test]
fn an_oversize_block_is_resized_by_the_platform_or_else_shrinks_where_it_is() {
    let heap = Heap::new(Lender::default());
    // SAFETY: the mapping is new.
    unsafe { heap.add_region(Region::new(mapping(MIB), MIB)) }.unwrap();
    let mut blocks = [(); 3].map(|()| Buffer::new(&heap, layout(5 * MIB + 1)).unwrap());
    blocks[0].resize(9 * MIB).unwrap();
    assert_eq!(
        heap.platform().blocks.lock().unwrap()[&blocks[0].start.addr().get()].size(),
        9 * MIB
    );

    heap.platform().is_full.store(true, Relaxed);
    let rest = fill(&heap);
    for (block, sizes) in blocks.iter_mut().zip([[6 * MIB, 5 * MIB], [5 * MIB, 2 * MIB], [MIB, 9]])
    {
        assert_eq!(sizes.map(|size| block.resize(size)), [Some(false); 2]);
    }
    assert_eq!(blocks[1].resize(3 * MIB), None);
    drop(rest);
    assert_eq!(blocks[2].resize(100), Some(true));
    drop(blocks);
    assert!(heap.platform().blocks.lock().unwrap().is_empty());
    heap.check().unwrap();
}

/// Its class would be larger than the block, and a later call would grow it to that unseen.
#[test]
fn a_small_block_that_is_oversize_by_its_alignment_never_passes_for_a_small_layout() {
    let heap = Heap::new(Lender::default());
    let allocator = heap.allocator(Gfp::KERNEL);
    let [large, stranded] =
        [4352, 4224].map(|size| Layout::from_size_align(size, 8 * MIB).unwrap());
    let block = allocator.allocate(large).unwrap().cast();
    heap.platform().is_full.store(true, Relaxed);
    // SAFETY: the block is live, and has the layout of its last resize that succeeded.
    unsafe {
        assert!(allocator.shrink(block, large, layout(4100)).is_err());
        assert_eq!(allocator.shrink(block, large, stranded).map(NonNull::cast), Ok(block));
        assert!(allocator.shrink(block, stranded, layout(4100)).is_err());
        allocator.deallocate(block, stranded);
    }
    assert!(heap.platform().blocks.lock().unwrap().is_empty());
}
