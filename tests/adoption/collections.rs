//! `Vec`, `Box` and `hashbrown` in a chosen heap and node.

use std::alloc::Layout;
use std::hash::RandomState;

use allocator_api2::alloc::Allocator;
use allocator_api2::boxed::Box;
use allocator_api2::vec::Vec;
use hashbrown::HashMap;
use lab::host;
use lab::rng::Rng;
use slub::{Gfp, NodeId, Options};

use crate::support::{MIB, heap_of, leaves_nothing};

#[test]
fn collections_live_on_the_node_asked_for_and_are_charged() {
    let heap = host::heap(2, 2, Options::new()).unwrap();
    heap.start(Options::new()).unwrap();
    leaves_nothing(&heap, || {
        let free = |node| heap.zones().nth(node).unwrap().free;
        let before = [0, 1].map(free);
        let far = heap.allocator(Gfp::KERNEL | Gfp::ACCOUNT).on_node(NodeId::new(1));
        let mut squares = HashMap::with_hasher_in(RandomState::new(), far);
        let mut roots = Vec::new_in(far);
        for n in 0..10_000_u64 {
            squares.insert(n * n, Box::new_in(n, far));
            roots.push(n);
        }
        assert!(roots.iter().all(|n| *squares[&(n * n)] == *n));
        assert!(free(0) == before[0] && free(1) < before[1] && heap.hooks().charged() > 160_000);
    });
    assert_eq!(heap.hooks().charged(), 0);
}

#[test]
fn a_vector_that_cannot_grow_is_kept() {
    let heap = heap_of(2 * MIB);
    leaves_nothing(&heap, || {
        let mut bytes = Vec::new_in(heap.allocator(Gfp::KERNEL));
        bytes.extend(*b"kept");
        assert!([3 * MIB, 64 * MIB].iter().all(|&more| bytes.try_reserve(more).is_err()));
        assert_eq!(bytes, *b"kept");
    });
}

#[test]
fn resizing_keeps_contents_and_alignment_and_zeroes_what_is_new() {
    for options in ["", "slab_debug"] {
        let heap = host::heap(1, 1, Options::new()).unwrap();
        heap.start(Options::parse(options).unwrap()).unwrap();
        let (allocator, mut rng) = (heap.allocator(Gfp::KERNEL), Rng::new(5));
        leaves_nothing(&heap, || {
            let mut old = Layout::new::<()>();
            let mut block = allocator.allocate(old).unwrap();
            for _ in 0..5000 {
                let bits = [rng.below(16), rng.below(14)];
                let new = Layout::from_size_align(rng.below(1 << bits[0]), 1 << rng.below(bits[1]));
                let new = new.unwrap();
                // SAFETY: the block is ours, with the layout `old`, and all of it is written.
                let bytes = unsafe {
                    block = if new.size() < old.size() {
                        allocator.shrink(block.cast(), old, new).unwrap()
                    } else {
                        allocator.grow_zeroed(block.cast(), old, new).unwrap()
                    };
                    block.as_mut()
                };
                assert!(bytes.as_ptr().addr().is_multiple_of(new.align()));
                assert!(
                    bytes.iter().enumerate().all(|(at, &byte)| byte == (at < old.size()).into())
                );
                bytes.fill(1);
                old = new;
            }
            // SAFETY: as above.
            unsafe { allocator.deallocate(block.cast(), old) };
        });
    }
}
