//! An allocation fails, and a heap grows, only when memory is gone, however little its port provides.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::iter;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Mutex;

use slub::{
    AllocError, CacheFlags, CacheSpec, Config, CpuId, Gfp, GracePeriods, Heap, Mapper, NodeId,
    OneCpu, Platform, Region, Tiny, Vmalloc,
};

use crate::support::{MIB, leaked_region};

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(0) };
    static IS_READING: Cell<bool> = const { Cell::new(false) };
}

/// Eight CPUs that one thread plays in turn. It cannot tell its context.
struct Bare {
    grows: bool,
}

// SAFETY: one thread uses it, and nothing interrupts that.
unsafe impl Platform for Bare {
    type InterruptState = ();

    fn cpus(&self) -> usize {
        8
    }
    fn cpu(&self) -> CpuId {
        CpuId::new(CPU.get())
    }
    fn mask_interrupts(&self) {}
    unsafe fn restore_interrupts(&self, (): ()) {}
    fn run_on(&self, cpu: CpuId, work: &(dyn Fn() + Sync)) {
        let here = CPU.replace(cpu.index());
        work();
        CPU.set(here);
    }
    fn grace_periods(&self) -> Option<&dyn GracePeriods> {
        Some(self)
    }
    fn more_memory_for(&self, _: NodeId, bytes: usize) -> Option<Region> {
        self.grows.then(|| leaked_region(bytes.max(MIB)))
    }
}

// SAFETY: the one thread is the only reader.
unsafe impl GracePeriods for Bare {
    fn begin(&self) -> usize {
        0
    }
    fn has_ended(&self, _: usize) -> bool {
        !IS_READING.get()
    }
}

fn heap_of<P: Platform, C: Config>(platform: P, hooks: C, bytes: usize) -> Heap<P, C> {
    let heap = Heap::with_hooks(platform, hooks);
    // SAFETY: the memory is leaked.
    unsafe { heap.add_region(leaked_region(bytes)) }.unwrap();
    heap
}

fn boxes(heap: &impl GlobalAlloc, size: usize) -> impl Iterator<Item = *mut u8> {
    // SAFETY: no test asks for a size of zero.
    iter::repeat_with(move || unsafe { heap.alloc(Layout::from_size_align(size, 8).unwrap()) })
        .take_while(|block| !block.is_null())
}

fn free(heap: &Heap<impl Platform, impl Config>, block: *mut u8) {
    // SAFETY: tests pass each live block once.
    unsafe { heap.kfree(block) };
}

fn defer(heap: &Heap<Bare, impl Config>, size: usize, gfp: Gfp) {
    let object = heap.kmalloc(size, gfp).unwrap();
    // SAFETY: it is live, and has room for a head.
    unsafe { heap.kfree_rcu(object, object.cast()) };
}

#[test]
fn the_global_allocator_takes_back_the_stock_of_idle_cpus() {
    let heap = heap_of(Bare { grows: false }, (), 8 * MIB);
    for (cpu, shift) in (1..8).flat_map(|cpu| (5..=13).map(move |shift| (cpu, shift))) {
        CPU.set(cpu);
        let blocks: Vec<_> = boxes(&heap, 1 << shift).take((128 << 10) >> shift).collect();
        blocks.into_iter().for_each(|block| free(&heap, block));
    }
    CPU.set(0);
    assert!(boxes(&heap, 1024).count() > 7500);
}

#[test]
fn it_waits_for_no_grace_period_where_it_may_be_the_reader() {
    let heap = heap_of(Bare { grows: false }, (), MIB);
    IS_READING.set(true);
    (0..100).for_each(|_| defer(&heap, 4096, Gfp::ATOMIC));
    assert!((100..150).contains(&boxes(&heap, 4096).count()));
    IS_READING.set(false);
    assert!(boxes(&heap, 4096).count() > 90);
}

#[test]
fn it_calls_shrinkers_on_one_cpu() {
    fn served(hooks: impl Config) -> usize {
        let heap = heap_of(OneCpu::<12>, hooks, MIB);
        let kept: Vec<_> = boxes(&heap, 512).take(1500).map(|it| it.expose_provenance()).collect();
        let kept = Mutex::new(kept);
        let drop_one = || {
            let block = kept.lock().unwrap().pop().map(ptr::with_exposed_provenance_mut);
            block.map(|block| free(&heap, block)).into_iter().count()
        };
        heap.with_shrinker(&drop_one, || boxes(&heap, 1024).count()).unwrap()
    }
    assert!(served(()) > 900 && served(Tiny) > 900);
}

#[test]
fn an_atomic_caller_gets_the_empty_slabs_of_other_caches() {
    let heap = heap_of(Bare { grows: false }, (), 2 * MIB);
    let all = |size| iter::from_fn(|| heap.kmalloc(size, Gfp::ATOMIC).ok()).collect::<Vec<_>>();
    for size in [8192, 4096, 2048, 1024] {
        all(size).into_iter().for_each(|object| free(&heap, object.as_ptr()));
    }
    assert!(all(512).len() * 512 > 2 * MIB * 9 / 10);
}

#[test]
fn deferred_frees_come_back_unasked() {
    fn peak(hooks: impl Config, grows: bool, size: usize, gfp: Gfp) -> usize {
        let heap = heap_of(Bare { grows }, hooks, 4 * MIB);
        for call in 0..(64 * MIB / size) {
            CPU.set(call / 50 % 8);
            defer(&heap, size, gfp);
        }
        heap.memory().total * 4096
    }
    for grows in [false, true] {
        for (size, gfp) in [
            (256, Gfp::NOWAIT),
            (256, Gfp::ATOMIC),
            (256 << 10, Gfp::NOWAIT),
            (256 << 10, Gfp::ATOMIC),
            (256 << 10, Gfp::KERNEL),
        ] {
            assert!(peak((), grows, size, gfp).max(peak(Tiny, grows, size, gfp)) <= 4 * MIB);
        }
    }
}

#[test]
fn typesafe_slabs_come_back_unasked() {
    let heap = heap_of(Bare { grows: false }, (), 4 * MIB);
    let cache = heap
        .create_cache(CacheSpec::new("socket", 2000).flags(CacheFlags::TYPESAFE_BY_RCU))
        .unwrap();
    for _ in 0..20 {
        let objects = [(); 1000].map(|()| cache.alloc(Gfp::NOWAIT).unwrap());
        objects.into_iter().for_each(|object| free(&heap, object.as_ptr()));
    }
}

#[test]
fn oversize_blocks_that_were_freed_atomically_come_back_unasked() {
    struct Unmapped;
    // SAFETY: nothing touches the window.
    unsafe impl Mapper for Unmapped {
        unsafe fn map(&self, _: usize, _: NonNull<u8>, _: Gfp) -> Result<(), AllocError> {
            Ok(())
        }
        unsafe fn unmap(&self, _: usize) {}
        fn flush(&self, _: Range<usize>) {}
    }
    let heap = heap_of(Bare { grows: false }, (), 4 * MIB);
    // SAFETY: as above.
    let vmalloc =
        unsafe { Vmalloc::new(&heap, Unmapped, ptr::without_provenance_mut(1 << 30), 64 * MIB) };
    for _ in 0..20 {
        let block = vmalloc.alloc_oversize(Layout::new::<[u8; MIB]>()).unwrap();
        // SAFETY: it is live.
        unsafe { vmalloc.vfree_atomic(block) };
    }
}
