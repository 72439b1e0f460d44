//! An allocation that comes while another caller is adding memory to a heap that releases pages.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::iter;

use slub::{CpuId, Gfp, Heap, Options, Order, Platform, Region};

use crate::{KIB, MIB};

/// One CPU that takes one interrupt, just before it masks for the time that `COUNTDOWN` says.
struct Interrupted;

type Subject = Heap<Interrupted>;

thread_local! {
    static IS_MASKED: Cell<bool> = const { Cell::new(false) };
    static COUNTDOWN: Cell<Option<(usize, &'static Subject)>> = const { Cell::new(None) };
}

// SAFETY: each heap is used from one thread, whose interrupt comes only while it is not masked.
unsafe impl Platform for Interrupted {
    type InterruptState = bool;
    const RELEASES_PAGES: bool = true;

    fn cpus(&self) -> usize {
        1
    }
    fn cpu(&self) -> CpuId {
        CpuId::new(0)
    }
    fn mask_interrupts(&self) -> bool {
        if !IS_MASKED.get() {
            match COUNTDOWN.take() {
                // SAFETY: the size is not zero.
                Some((0, heap)) => _ = unsafe { heap.alloc(Layout::new::<[u8; 160 * KIB]>()) },
                later => COUNTDOWN.set(later.map(|(left, heap)| (left - 1, heap))),
            }
        }
        IS_MASKED.replace(true)
    }
    unsafe fn restore_interrupts(&self, was_masked: bool) {
        IS_MASKED.set(was_masked);
    }
    fn run_on(&self, _: CpuId, work: &(dyn Fn() + Sync)) {
        work();
    }
}

fn add_memory(heap: &Subject) {
    let memory = vec![0_u8; MIB].leak();
    // SAFETY: the memory is leaked.
    unsafe { heap.add_region(Region::new(memory.as_mut_ptr(), memory.len())) }.unwrap();
}

/// Only the new region has room for the run. Taken from there too early, it would be counted against the
/// old region's free pages.
#[test]
fn a_run_is_not_taken_from_a_region_before_its_zone_counts_it() {
    for masks in 0.. {
        let heap = &*Box::leak(Box::new(Heap::new(Interrupted)));
        add_memory(heap);
        heap.start(Options::new()).unwrap();
        let take = || heap.alloc_pages(Order::ZERO, Gfp::ATOMIC, None).ok();
        let mut pages = Vec::from_iter(iter::from_fn(take));
        pages.sort();
        for &page in pages.iter().step_by(2) {
            // SAFETY: it is live, and not used again.
            unsafe { heap.free_pages(page) };
        }
        heap.reclaim();

        COUNTDOWN.set(Some((masks, heap)));
        add_memory(heap);
        if COUNTDOWN.take().is_some() {
            return assert!(masks > 0);
        }
        heap.check().unwrap();
    }
}
