//! Reserves, in a heap that has nothing else left.

use std::iter;
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use lab::machine::Machine;
use slub::{AllocError, CacheFlags, CacheSpec, Gfp, Mempool, Order};

use crate::support::{Hoard, MIB, PAGE, heap_of, leaves_nothing};

#[test]
fn the_reserve_is_used_last_and_refilled_first() {
    let heap = heap_of(2 * MIB);
    leaves_nothing(&heap, || {
        let spec = CacheSpec::new("request", 3000).flags(CacheFlags::NO_MERGE);
        let cache = heap.create_cache(spec).unwrap();
        let pools = [
            Mempool::of_objects(&cache, 4, Gfp::KERNEL),
            Mempool::of_bytes(&heap, 3000, 4, Gfp::KERNEL),
            Mempool::of_pages(&heap, Order::ZERO, 4, Gfp::KERNEL),
        ];
        for pool in pools.map(Result::unwrap) {
            let easy = pool.alloc(Gfp::NOWAIT).unwrap();
            assert_eq!((pool.reserved(), pool.capacity()), (4, 4));
            let _hoard = Hoard::new(&heap, Gfp::KERNEL | Gfp::ATOMIC);
            let rest: Vec<_> = iter::from_fn(|| pool.alloc(Gfp::ATOMIC).ok()).collect();
            assert!(rest.len() >= 4 && pool.reserved() == 0);
            for (freed, element) in rest.into_iter().chain([easy]).enumerate() {
                // SAFETY: it is the pool's, and not used again.
                unsafe { pool.free(element) };
                assert_eq!(pool.reserved(), 4.min(freed + 1));
            }
        }
    });
}

#[test]
fn blocking_callers_take_turns_with_one_element() {
    let heap = heap_of(2 * MIB);
    leaves_nothing(&heap, || {
        let pool = Mempool::of_pages(&heap, Order::ZERO, 1, Gfp::KERNEL).unwrap();
        let (_hoard, holders) = (Hoard::new(&heap, Gfp::KERNEL), AtomicUsize::new(0));
        heap.platform().run_task_on_all(&|_| {
            for _ in 0..200 {
                let page = pool.alloc(Gfp::KERNEL | Gfp::ZERO).unwrap();
                assert_eq!(holders.fetch_add(1, Relaxed), 0);
                // SAFETY: the page is this task's until it is freed.
                unsafe {
                    assert_eq!(page.cast().replace([1_u8; PAGE]), [0; PAGE]);
                    heap.platform().yield_now();
                    holders.fetch_sub(1, Relaxed);
                    pool.free(page);
                }
            }
        });
    });
}

#[test]
fn reserved_objects_stay_constructed() {
    fn construct(object: NonNull<u8>) {
        // SAFETY: the cache's objects have this size.
        unsafe { object.write_bytes(7, PAGE) };
    }
    let heap = heap_of(2 * MIB);
    let cache = heap.create_cache(CacheSpec::new("sevens", PAGE).constructor(construct)).unwrap();
    let pool = Mempool::of_objects(&cache, 3, Gfp::KERNEL).unwrap();
    let _hoard = Hoard::new(&heap, Gfp::KERNEL);
    assert_eq!(pool.alloc(Gfp::ZERO), Err(AllocError));
    while let Ok(object) = pool.alloc(Gfp::NOWAIT) {
        // SAFETY: the object is ours, and constructed.
        assert_eq!(unsafe { object.cast::<[u8; PAGE]>().read() }, [7; PAGE]);
    }
    assert_eq!(pool.reserved(), 0);
}

#[test]
fn a_pool_that_cannot_be_filled_leaves_nothing() {
    let heap = heap_of(2 * MIB);
    for capacity in [1000, usize::MAX] {
        let pool = || Mempool::of_bytes(&heap, PAGE, capacity, Gfp::KERNEL).map(drop);
        assert_eq!(leaves_nothing(&heap, pool), Err(AllocError));
    }
}
