//! How the cost of a call grows with the heap, in steps: accesses to shared memory.

use std::alloc::{GlobalAlloc, Layout};
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::ptr::{self, NonNull};

use slub::{AllocError, CacheFlags, CacheSpec, Gfp, Heap, Mapper, Order, RcuHead, Region, Vmalloc};

use crate::harness::{Model, ModelConfig, ModelHeap, PAGE, Swap, machine};

const MIB: usize = 1 << 20;

/// The figure in `docs/architecture.md`.
const MOST_MASKED_STEPS: u64 = 8192;

/// Untouched memory, aligned to the largest block. It is never freed.
fn memory(bytes: usize) -> *mut u8 {
    // SAFETY: the size is not zero.
    unsafe { std::alloc::alloc(Layout::from_size_align(bytes, 4 * MIB).unwrap()) }
}

fn empty_heap() -> ModelHeap {
    machine().reset();
    Heap::with_hooks(Model { cpus: 2, nodes: 1, swap: Swap::Masked }, ModelConfig::default())
}

struct NoTables;

// SAFETY: no test reads or writes through the window.
unsafe impl Mapper for NoTables {
    unsafe fn map(&self, _: usize, _: NonNull<u8>, _: Gfp) -> Result<(), AllocError> {
        Ok(())
    }
    unsafe fn unmap(&self, _: usize) {}
    fn flush(&self, _: Range<usize>) {}
}

/// The longest critical section of each call, on a heap of `bytes` that is in use throughout.
fn longest_sections(bytes: usize) -> Vec<(&'static str, u64)> {
    let (heap, start, mut longest) = (empty_heap(), memory(2 * bytes), Vec::new());
    let mut time = |name, call: &mut dyn FnMut()| longest.push((name, machine().measure(call).1));
    // SAFETY: both halves are new, and never freed.
    time("add_region", &mut || unsafe { heap.add_region(Region::new(start, bytes)) }.unwrap());
    time("start", &mut || heap.start(heap.options()).unwrap());

    let kinds = [CacheFlags::NO_MERGE, CacheFlags::TYPESAFE_BY_RCU, CacheFlags::STORE_USER];
    let create =
        |flags| heap.create_cache(CacheSpec::new("many", 1000).flags(flags).mergeable()).unwrap();
    let [plain, deferred, tracked] = kinds.map(|flags| ManuallyDrop::new(create(flags)));
    plain.set_cpu_partial(usize::MAX / 4).unwrap();
    for cache in [&plain, &deferred, &tracked] {
        cache.set_min_partial(usize::MAX);
        let mut objects = Vec::new();
        let alloc = |_| cache.alloc(Gfp::KERNEL).unwrap();
        time("alloc", &mut || objects.extend((0..bytes / 6000).map(alloc)));
        // Some slabs are left empty, and the rest partial.
        objects.retain(|object| {
            object.addr().get() % PAGE < 2000 || object.addr().get() % (16 * PAGE) < 8 * PAGE
        });
        // SAFETY: they are live, and not used again.
        time("free", &mut || objects.iter().for_each(|&object| unsafe { cache.free(object) }));
    }
    time("flush", &mut || plain.flush());
    time("validate", &mut || _ = tracked.validate());
    time("leaks", &mut || _ = heap.leaks().to_string());
    time("shrink", &mut || deferred.shrink());
    time("kfree_rcu", &mut || {
        for object in (0..bytes / 6000).map(|_| heap.kmalloc(64, Gfp::KERNEL).unwrap()) {
            // SAFETY: it is live, and has room for a head at its start.
            unsafe { heap.kfree_rcu(object, object.cast::<RcuHead>()) };
        }
    });
    time("check", &mut || heap.check().unwrap());
    time("reap", &mut || heap.reap());
    time("reclaim", &mut || heap.reclaim());
    time("memory", &mut || _ = heap.memory());

    // SAFETY: no test reads or writes through the window.
    let window = unsafe { Vmalloc::new(&heap, NoTables, ptr::null_mut(), usize::MAX / 2) };
    let aligned = |align| {
        window.vmalloc_node(Layout::from_size_align(PAGE, align).unwrap(), Gfp::KERNEL, None)
    };
    time("vmalloc", &mut || {
        let areas: Vec<_> = (0..bytes / (32 * PAGE)).map(|_| aligned(1).unwrap()).collect();
        // SAFETY: they are live, and not used again.
        areas.into_iter().step_by(2).for_each(|area| unsafe { window.vfree(area) });
    });
    time("aligned vmalloc", &mut || _ = aligned(1 << 30).unwrap());

    // SAFETY: it is the second half of one allocation.
    let extend = || unsafe { heap.add_region(Region::new(start.add(bytes), bytes).as_extension()) };
    time("an extension", &mut || extend().unwrap());
    let layout = Layout::from_size_align(bytes, 8).unwrap();
    // SAFETY: the size is not zero, and the block is freed with its layout.
    time("a run", &mut || unsafe {
        heap.dealloc(NonNull::new(heap.alloc(layout)).unwrap().as_ptr(), layout)
    });
    longest
}

#[test]
fn no_critical_section_grows_with_the_heap() {
    // In a zone smaller than the first, CPUs move pages in smaller batches.
    let [small, large] = [80 * MIB, 320 * MIB].map(longest_sections);
    for ((call, small), (_, large)) in small.into_iter().zip(large) {
        println!("{call}: {small} steps, then {large}");
        // These calls may or may not refill a per-CPU page list, so only the fixed bound applies.
        let may_refill = ["alloc", "kfree_rcu", "vmalloc"].contains(&call);
        let bound =
            if may_refill { u64::MAX } else { small + small / 2 + 100 }.min(MOST_MASKED_STEPS);
        assert!(large <= bound, "{call} masked interrupts for {small} steps, then for {large}");
    }
}

#[test]
fn a_failed_search_does_not_walk_the_regions() {
    let [few, many] = [4, 512].map(|regions| {
        let (heap, start) = (empty_heap(), memory(regions * 16 * PAGE));
        for region in (0..regions).map(|index| start.wrapping_add(index * 16 * PAGE)) {
            // SAFETY: each part is new, and never freed.
            machine()
                .measure(|| unsafe { heap.add_region(Region::new(region, 8 * PAGE)) }.unwrap());
        }
        let fail = || assert!(heap.alloc_pages(Order::new(3).unwrap(), Gfp::NOWAIT, None).is_err());
        let miss = || assert!(heap.locate(start.addr() + (regions * 16 - 1) * PAGE).is_none());
        [machine().measure(fail).0, machine().measure(miss).0]
    });
    assert_eq!(many[0], few[0], "steps to find no block");
    assert!(many[1] < 100, "{} steps to find no region", many[1]);
}
