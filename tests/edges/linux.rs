//! Corners in which the heap must do as Linux does, or as another crate expects.

use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

use slub::inspect::Located;
use slub::{Gfp, NodeId, ZoneKind};

use crate::support::{MIB, assert_sound, heap_of, used};

#[test]
fn a_secret_is_wiped_past_the_size_that_it_was_shrunk_to() {
    for options in ["", "slab_debug=U", "slab_debug=FZU", "slab_debug=FZPU"] {
        let heap = heap_of(MIB, options);
        let key = heap.kmemdup(&[0x11; 120], Gfp::KERNEL).unwrap();
        // SAFETY: it is live until it is freed, and its slab stays mapped.
        let left = unsafe {
            assert_eq!(heap.krealloc(key.as_ptr(), 9, Gfp::KERNEL), Ok(key));
            heap.kfree_sensitive(key.as_ptr());
            key.cast::<[[u8; 2]; 60]>().read()
        };
        assert!(!left.contains(&[0x11; 2]), "{options}: {left:?}");
        assert_sound(heap);
    }
}

#[test]
fn accounted_objects_are_charged_among_reclaimable_and_dma_ones() {
    for options in ["", "slab_debug=FZPU", "slab_sheaves"] {
        let heap = heap_of(MIB, options);
        lab::host::add_memory(heap, NodeId::new(0), ZoneKind::Dma, MIB).unwrap();
        let (before, charged) = (used(heap), || heap.hooks().charged.load(Relaxed) as usize);
        // SAFETY: each is live, and freed once.
        let free = |object: NonNull<u8>| unsafe { heap.kfree(object.as_ptr()) };
        for (kind, name) in [(Gfp::RECLAIMABLE, "kmalloc-rcl-8"), (Gfp::DMA, "dma-kmalloc-8")] {
            let alloc = |extra| heap.kmalloc(8, Gfp::KERNEL | kind | extra).unwrap();
            let pairs: Vec<_> =
                (0..1000).map(|_| [alloc(Gfp::ACCOUNT), alloc(Gfp::empty())]).collect();
            let Some(Located::Slab(cache)) = heap.locate(pairs[0][0].addr().get()) else {
                panic!()
            };
            assert_eq!(cache.name(), name);
            pairs.iter().for_each(|&[_, plain]| free(plain));
            assert_eq!(charged(), 1000 * cache.layout().size);
            pairs.iter().for_each(|&[accounted, _]| free(accounted));
            assert_eq!(charged(), 0);
        }
        assert_eq!(used(heap), before);
    }
}

#[test]
fn both_versions_of_the_allocator_trait_are_implemented() {
    let allocator = heap_of(MIB, "").allocator(Gfp::KERNEL);
    let mut old = allocator_api2::vec::Vec::new_in(allocator);
    let mut new = allocator_api2_0_4::vec::Vec::new_in(allocator);
    old.extend(0..5000);
    new.extend(old.iter().copied());
    assert_eq!(old[..], new[..]);
}
