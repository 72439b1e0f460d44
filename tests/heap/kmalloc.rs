//! The `kmalloc` family.

use slub::{Gfp, ZERO_SIZE_PTR};

use crate::{bytes, heap, kfree_all, scribble, settled};

#[test]
fn every_size_gets_the_smallest_class_that_holds_it() {
    let classes = [8, 16, 32, 64, 96, 128, 192, 256, 512, 1024, 2048, 4096, 8192, 16384];
    let heap = heap("");
    for size in 1..9000 {
        let class = classes.into_iter().find(|&class| class >= size).unwrap();
        let object = heap.kmalloc(size, Gfp::KERNEL).unwrap();
        // SAFETY: it is live.
        let usable = unsafe { heap.ksize(object.as_ptr()) };
        assert_eq!((usable, heap.kmalloc_size_roundup(size)), (class, class));
        assert!(object.addr().trailing_zeros() >= size.trailing_zeros().max(3));
        kfree_all(&heap, [object]);
    }
}

#[test]
fn nothing_is_a_pointer_that_every_call_accepts() {
    let heap = heap("");
    let before = settled(&heap);
    assert_eq!(
        [
            heap.kmalloc(0, Gfp::KERNEL),
            heap.kcalloc(0, 8, Gfp::KERNEL),
            heap.kmemdup(&[], Gfp::KERNEL)
        ],
        [Ok(ZERO_SIZE_PTR); 3]
    );
    for nothing in [std::ptr::null_mut(), ZERO_SIZE_PTR.as_ptr()] {
        // SAFETY: these two are always allowed.
        unsafe {
            heap.kfree(nothing);
            heap.kfree_sensitive(nothing);
            assert_eq!(heap.ksize(nothing), 0);
            let grown = heap.krealloc(nothing, 10, Gfp::KERNEL).unwrap();
            assert_eq!(heap.krealloc(grown.as_ptr(), 0, Gfp::KERNEL), Ok(ZERO_SIZE_PTR));
        }
    }
    assert_eq!((settled(&heap), heap.hooks().reports()), (before, 0));
}

#[test]
fn krealloc_with_zero_zeroes_every_byte_that_is_new() {
    for options in ["", "slab_debug"] {
        let heap = heap(options);
        let gfp = Gfp::KERNEL | Gfp::ZERO;
        let (mut object, mut size) = (heap.kmalloc(40, gfp).unwrap(), 40);
        for next in [60, 35, 64, 100, 20_000, 10, 30_000, 40_000] {
            scribble(object, 0, size, 0xff);
            // SAFETY: `object` is always the live one.
            object = unsafe { heap.krealloc(object.as_ptr(), next, gfp) }.unwrap();
            let mut expected = vec![0xff; size];
            expected.resize(next, 0);
            assert_eq!(bytes(object, next), expected, "{size} to {next} {options}");
            size = next;
        }
        assert_eq!(heap.hooks().take_bugs().text, "");
    }
}

#[test]
fn kfree_sensitive_leaves_no_byte_of_a_copy() {
    let heap = heap("");
    for size in [33, 20_000] {
        let secret = vec![0xab; size];
        let copy = heap.kmemdup(&secret, Gfp::KERNEL).unwrap();
        assert_eq!(bytes(copy, size), secret);
        // SAFETY: it is live.
        unsafe { heap.kfree_sensitive(copy.as_ptr()) };
        let left = bytes(copy, size);
        // The free pointer of `kmalloc-64` starts at byte 32.
        assert!(left.iter().enumerate().all(|(at, &byte)| byte == 0 || at == 32));
    }
}
