//! Each defence, on by itself.

use std::collections::BTreeSet;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use lab::host::HostHeap;
use lab::observer::Observed;
use slub::{CpuId, Gfp, Hardening, Order};

use crate::{bytes, cache_of, heap_with, kfree_all, scribble, settled, unmerged};

fn hardened<const BITS: u32>(options: &'static str) -> HostHeap<Observed<BITS>> {
    heap_with(Observed::default(), 2, 1, 16, options)
}

const ENCODE: u32 = Hardening::ENCODE_POINTERS.bits();

fn stored_pointer(object: NonNull<u8>, offset: usize) -> usize {
    usize::from_ne_bytes(bytes(object, offset + 8)[offset..].try_into().unwrap())
}

#[test]
fn free_pointers_are_plain_by_default_and_encoded_on_request() {
    fn key<const BITS: u32>(heap: &HostHeap<Observed<BITS>>) -> usize {
        let cache = heap.create_cache(unmerged(64)).unwrap();
        let [first, second] = [(); 2].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
        kfree_all(heap, [first, second]);
        let place = second.addr().get() + 32;
        let key = stored_pointer(second, 32) ^ first.addr().get();
        if key == 0 { 0 } else { key ^ place.swap_bytes() }
    }
    assert_eq!(key(&hardened::<0>("")), 0);
    let heap = hardened::<ENCODE>("");
    let secrets = BTreeSet::from([0, key(&heap), key(&heap)]);
    assert_eq!(secrets.len(), 3, "each cache has a secret of its own");
}

#[test]
fn an_encoded_pointer_is_not_left_in_a_new_object() {
    assert_eq!(stored_pointer(hardened::<ENCODE>("").kmalloc(64, Gfp::KERNEL).unwrap(), 32), 0);
}

#[test]
fn freeing_the_head_of_a_list_again_is_caught_on_every_path() {
    fn check<const BITS: u32>() {
        for (options, cpu) in [("", 0), ("", 1), ("slab_sheaves", 0)] {
            let heap = hardened::<BITS>(options);
            let [object, behind, _live] = [(); 3].map(|()| heap.kmalloc(64, Gfp::KERNEL).unwrap());
            heap.platform().on(CpuId::new(cpu), || kfree_all(&heap, [behind, object, object]));
            assert_eq!(heap.hooks().take_bugs().titles, ["Object already free"]);
            heap.check().unwrap();
        }
    }
    check::<ENCODE>();
    check::<{ Hardening::INIT_ON_FREE.bits() }>();
    check::<{ Hardening::all().bits() }>();
}

#[test]
fn shuffled_slabs_hand_out_every_object_in_orders_that_are_equally_likely() {
    let heap = hardened::<{ Hardening::SHUFFLE.bits() }>("");
    let cache = heap.create_cache(unmerged(8192)).unwrap();
    let mut seen = std::collections::BTreeMap::new();
    for _ in 0..2400 {
        let objects = [(); 4].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
        let slab = cache.slab_at(objects[0].addr().get()).unwrap();
        *seen.entry(objects.map(|object| slab.slot_of(object.addr().get()))).or_insert(0) += 1;
        kfree_all(&heap, objects);
        cache.shrink();
    }
    assert_eq!(seen.len(), 24);
    assert!(seen.values().all(|times| (60..140).contains(times)), "{seen:?}");
}

#[test]
fn init_on_alloc_zeroes_objects_bulk_objects_and_pages() {
    let heap = hardened::<{ Hardening::INIT_ON_ALLOC.bits() }>("");
    let cache = heap.create_cache(unmerged(200)).unwrap();
    for _ in 0..3 {
        let mut objects =
            cache.alloc_bulk(Gfp::KERNEL, &mut [MaybeUninit::uninit(); 5]).unwrap().to_vec();
        objects.extend([200, 20_000].map(|size| heap.kmalloc(size, Gfp::KERNEL).unwrap()));
        for &object in &objects {
            assert_eq!(bytes(object, 200), [0; 200]);
            scribble(object, 0, 200, 0xff);
        }
        kfree_all(&heap, objects);
    }
}

#[test]
fn init_on_free_leaves_nothing_but_the_free_pointer() {
    for options in ["", "slab_sheaves", "slab_debug=FZ"] {
        let heap = hardened::<{ Hardening::INIT_ON_FREE.bits() }>(options);
        let cache = heap.create_cache(unmerged(64)).unwrap();
        let page = heap.alloc_pages(Order::ZERO, Gfp::KERNEL, None).unwrap();
        let [single, bulk] = [(); 2].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
        for object in [page, single, bulk] {
            scribble(object, 0, 64, 0xff);
        }
        // SAFETY: each is live, and freed once.
        unsafe {
            heap.free_pages(page);
            cache.free(single);
            cache.free_bulk(&mut [bulk]);
        }
        for left in [page, single, bulk].map(|object| bytes(object, 64)) {
            assert!(left[..32].iter().chain(&left[40..]).all(|&byte| byte == 0), "{options}");
        }
        assert_eq!(bytes(cache.alloc(Gfp::KERNEL).unwrap(), 64), [0; 64]);
        assert_eq!(heap.hooks().reports(), 0);
    }
}

#[test]
fn wiping_spares_constructed_objects() {
    let heap = hardened::<{ Hardening::all().bits() }>("");
    let cache =
        heap.create_cache(unmerged(64).constructor(|object| scribble(object, 0, 64, 5))).unwrap();
    kfree_all(&heap, [cache.alloc(Gfp::KERNEL).unwrap()]);
    assert_eq!(bytes(cache.alloc(Gfp::KERNEL).unwrap(), 64), [5; 64]);
}

#[test]
fn each_call_site_keeps_to_one_of_many_kmalloc_caches() {
    let heap = hardened::<{ Hardening::RANDOM_KMALLOC.bits() }>("");
    let before = settled(&heap);
    let from_sites = || {
        [
            heap.kmalloc(64, Gfp::KERNEL),
            heap.kmalloc(64, Gfp::KERNEL),
            heap.kmalloc(64, Gfp::KERNEL),
            heap.kmalloc(64, Gfp::KERNEL),
            heap.kmalloc(64, Gfp::KERNEL),
            heap.kmalloc(64, Gfp::KERNEL),
            heap.kmalloc(64, Gfp::KERNEL),
            heap.kmalloc(64, Gfp::KERNEL),
        ]
        .map(Result::unwrap)
    };
    let rounds = [from_sites(), from_sites()];
    let [first, second] = rounds.map(|objects| objects.map(|object| cache_of(&heap, object)));
    assert_eq!(first, second);
    assert!(BTreeSet::from(first).len() > 1);
    assert_eq!(
        heap.caches()
            .filter(|cache| cache.name().starts_with("kmalloc-rnd-") && cache.object_size() == 64)
            .count(),
        15
    );
    kfree_all(&heap, rounds.into_iter().flatten());
    assert_eq!(settled(&heap), before);
}
