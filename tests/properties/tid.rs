//! A task that is preempted in the fast path for as long as a `tid` of 32 bits takes to come round.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::rc::Rc;

use slub::{CacheSpec, CpuId, Gfp, Heap, Platform, Region};

const CALLS_IN_A_LAP: usize = 1 << (32 - CpuId::LIMIT.ilog2());

thread_local! {
    static MASKED: Cell<bool> = const { Cell::new(false) };
    /// What runs just before interrupts are next masked.
    static PREEMPTION: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) };
}

struct Preempting;

// SAFETY: one thread uses it, and nothing runs on that while it is masked.
unsafe impl Platform for Preempting {
    type InterruptState = bool;

    fn cpus(&self) -> usize {
        1
    }

    fn cpu(&self) -> CpuId {
        CpuId::new(0)
    }

    fn mask_interrupts(&self) -> bool {
        if !MASKED.get() {
            PREEMPTION.take().into_iter().for_each(|other_task| other_task());
        }
        MASKED.replace(true)
    }

    unsafe fn restore_interrupts(&self, masked: bool) {
        MASKED.set(masked);
    }

    fn run_on(&self, _: CpuId, work: &(dyn Fn() + Sync)) {
        work();
    }
}

#[test]
fn no_object_is_handed_out_twice_after_a_whole_lap() {
    let (heap, memory) = (&*Box::leak(Box::new(Heap::new(Preempting))), vec![0_u8; 1 << 20].leak());
    // SAFETY: the memory is leaked.
    unsafe { heap.add_region(Region::new(memory.as_mut_ptr(), memory.len())) }.unwrap();
    let cache = &*Box::leak(Box::new(heap.create_cache(CacheSpec::new("lap", 64)).unwrap()));
    let alloc = || cache.alloc(Gfp::NOWAIT).unwrap();
    // SAFETY: each object is freed once, right after its allocation.
    let free = |object: NonNull<u8>| unsafe { cache.free(object) };
    let tid = || cache.cpus().next().unwrap().tid() as u32;
    free(alloc());

    let theirs = Rc::new(Cell::new(None));
    let report = theirs.clone();
    PREEMPTION.set(Some(Box::new(move || {
        let (before, [head, second, third]) = (tid(), [(); 3].map(|()| alloc()));
        free(head);
        (0..(CALLS_IN_A_LAP - 4) / 2).for_each(|_| free(alloc()));
        assert_eq!(tid(), before, "the head and the low bits of tid are as they were");
        report.set(Some([second, third]));
    })));
    let ours = [alloc(), alloc()];
    let theirs = theirs.get().expect("the allocation was preempted");
    assert!(ours.iter().all(|object| !theirs.contains(object)), "{ours:?} and {theirs:?}");
}
