//! What an allocation does before it fails.

use std::alloc::{GlobalAlloc, Layout};
use std::iter;
use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use lab::host::HostHeap;
use lab::machine::Machine;
use slub::{Cache, CpuId, Gfp, Order, PageBlock};

use crate::support::{Hoard, MIB, PAGE, heap_of, leaves_nothing};

/// Leaves `cpu` with slabs and pages in stock, and the node with empty slabs.
fn stock_up(heap: &HostHeap, cpu: usize) {
    heap.platform().on(CpuId::new(cpu), || {
        let objects: Vec<_> = iter::from_fn(|| heap.kmalloc(512, Gfp::NOWAIT).ok()).collect();
        // SAFETY: they are ours.
        objects.into_iter().for_each(|object| unsafe { heap.kfree(object.as_ptr()) });
    });
}

#[test]
fn only_a_blocking_allocation_gets_what_other_cpus_hold() {
    let heap = heap_of(2 * MIB);
    let all = Hoard::new(&heap, Gfp::KERNEL).len();
    stock_up(&heap, 1);
    let easy = Hoard::new(&heap, Gfp::NOWAIT);
    assert!(easy.len() < all - 10);
    assert_eq!(easy.len() + Hoard::new(&heap, Gfp::KERNEL).len(), all);
}

#[test]
fn an_atomic_allocation_has_a_reserve() {
    let heap = heap_of(2 * MIB);
    let _hoard = Hoard::new(&heap, Gfp::KERNEL);
    let reserve = heap.platform().masked(|| Hoard::new(&heap, Gfp::ATOMIC).len());
    assert!(reserve > 0 && reserve == heap.zones().next().unwrap().reserve);
}

#[test]
fn the_global_allocator_frees_empty_slabs_even_in_an_interrupt() {
    let heap = heap_of(2 * MIB);
    stock_up(&heap, 0);
    let _hoard = Hoard::new(&heap, Gfp::NOWAIT);
    while heap.memory().free > 0 {
        heap.alloc_pages(slub::Order::ZERO, Gfp::ATOMIC, None).unwrap();
    }
    // SAFETY: the size is not zero.
    let alloc = || unsafe { heap.alloc(Layout::new::<[u8; PAGE]>()) };
    assert!(!heap.platform().masked(alloc).is_null());
}

#[test]
fn shrinkers_are_called_last_and_only_as_far_as_needed() {
    let heap = heap_of(2 * MIB);
    leaves_nothing(&heap, || {
        let (names, calls) = (Cache::new(&heap, "name").unwrap(), AtomicUsize::new(0));
        let cached = Mutex::new(Vec::new());
        let shrinker = || {
            calls.fetch_add(1, Relaxed);
            cached.lock().unwrap().pop().into_iter().count()
        };
        let block = |gfp| PageBlock::uninit(&heap, Order::new(4).unwrap(), gfp, None).is_ok();
        let pressure = || {
            assert!(block(Gfp::KERNEL));
            let name = || names.alloc([0_u8; 1000], Gfp::NOWAIT).ok();
            *cached.lock().unwrap() = iter::from_fn(name).collect();
            assert!(!block(Gfp::NOWAIT) && !block(Gfp::ATOMIC));
            assert_eq!(calls.load(Relaxed), 0);
            assert!(block(Gfp::KERNEL));
            assert!(cached.lock().unwrap().len() > 1000);
        };
        heap.with_shrinker(&shrinker, pressure).unwrap();
        let before = calls.load(Relaxed);
        drop(Hoard::new(&heap, Gfp::KERNEL));
        assert_eq!(calls.load(Relaxed), before);
    });
}

#[test]
fn an_allocation_that_cannot_be_served_fails_when_shrinkers_run_dry() {
    static LEFT: AtomicUsize = AtomicUsize::new(50);
    fn shrink() -> usize {
        LEFT.try_update(Relaxed, Relaxed, |left| left.checked_sub(1)).unwrap_or(0)
    }
    let heap = heap_of(2 * MIB);
    let _registered = heap.register_shrinker(&shrink).unwrap();
    let _hoard = Hoard::new(&heap, Gfp::NOWAIT);
    assert!(heap.kmalloc(MIB, Gfp::KERNEL).is_err());
    assert_eq!(LEFT.load(Relaxed), 0);
}

#[test]
fn cpus_that_fill_a_shrinkable_cache_never_run_out() {
    let heap = heap_of(2 * MIB);
    leaves_nothing(&heap, || {
        let (pages, cached) = (Cache::new(&heap, "page").unwrap(), Mutex::new(Vec::new()));
        let shrinker = || std::mem::take(&mut *cached.lock().unwrap()).len();
        let fill = |_| {
            for _ in 0..5000 {
                let page = pages.alloc([0_u8; PAGE], Gfp::KERNEL).unwrap();
                cached.lock().unwrap().push(page);
            }
        };
        heap.with_shrinker(&shrinker, || heap.platform().run_task_on_all(&fill)).unwrap();
    });
}
