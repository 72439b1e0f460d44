//! `slob` and `slab` are correct allocators, and are the designs that they claim to be.

use std::alloc::{GlobalAlloc, Layout, System};
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use lab::bench::{Allocator, Global, OutOfMemory, Size, Slab, Slob, Workload};

use crate::ledger::Ledger;
use crate::workloads::{every_workload, fill_drain, run};

const ARENA: usize = 16 << 20;

fn size(bytes: usize) -> Size {
    Size::new(bytes as u32).unwrap()
}

fn survives_every_workload(allocator: impl Allocator) {
    let more = [
        fill_drain(1, 9000),
        fill_drain(8192, 100),
        fill_drain(8193, 100),
        Workload::Larson { live: 1000 },
    ];
    for workload in every_workload(2).iter().chain(&more) {
        let ledger = Ledger::new(allocator);
        run(&ledger, workload, 2).unwrap();
        ledger.close();
    }
}

#[test]
fn slob_joins_all_it_gets_back_into_one_block() {
    let mut arena = vec![MaybeUninit::uninit(); ARENA];
    let slob = Slob::new(&mut arena);
    survives_every_workload(Global(&slob));
    assert_eq!(Global(&slob).kmalloc(size(ARENA + 1)), Err(OutOfMemory));
    assert!(Global(&slob).kmalloc(size(ARENA - 16)).is_ok());
}

#[test]
fn slob_takes_the_first_hole_that_fits() {
    let mut arena = [MaybeUninit::uninit(); 1024];
    let slob = &Slob::new(&mut arena);
    let blocks =
        [16, 16, 128, 16, 64, 16].map(|bytes| (Global(slob).kmalloc(size(bytes)).unwrap(), bytes));
    for (block, bytes) in blocks.into_iter().step_by(2) {
        // SAFETY: it was allocated above, with this size.
        unsafe { Global(slob).kfree(block, size(bytes)) };
    }
    assert_eq!(Global(slob).kmalloc(size(64)), Ok(blocks[2].0));
}

#[test]
fn slob_without_room_for_a_block_only_fails() {
    let mut arena = [MaybeUninit::uninit(); 15];
    assert_eq!(Global(&Slob::new(&mut arena)).kmalloc(size(1)), Err(OutOfMemory));
}

#[test]
fn slab_gives_back_every_slab() {
    let pages = CountedPages::default();
    survives_every_workload(&Slab::new(&pages));
    assert_eq!(pages.0.into_inner(), 0);
}

#[test]
fn slab_fills_a_partial_slab_before_it_makes_another() {
    let pages = CountedPages::default();
    let slab = &Slab::new(&pages);
    let objects = [(); 6].map(|()| slab.kmalloc(size(8192)).unwrap());
    // SAFETY: it was allocated above, with this size.
    unsafe { slab.kfree(objects[1], size(8192)) };
    assert_eq!(slab.kmalloc(size(8192)), Ok(objects[1]));
    assert_eq!(pages.0.load(Relaxed), 2);
}

/// The system's allocator, with a count of its live blocks.
#[derive(Default)]
struct CountedPages(AtomicUsize);

// SAFETY: every call is passed on as it is.
unsafe impl GlobalAlloc for CountedPages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.fetch_add(1, Relaxed);
        // SAFETY: the caller's duty is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.0.fetch_sub(1, Relaxed);
        // SAFETY: the caller's duty is the same.
        unsafe { System.dealloc(block, layout) }
    }
}
