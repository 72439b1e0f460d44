//! Other people's machines: their page sizes, their memory maps, and CPUs that come and go.

use std::alloc::{self, GlobalAlloc, Layout};
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use lab::host::{self, Host};
use lab::machine::Machine;
use lab::observer::Observed;
use lab::rng::Rng;
use slub::{
    AllocError, Cache, CacheSpec, CpuId, Gfp, Heap, NodeId, OneCpu, Options, Order, Platform,
    Region, RegionError, StartError, ZoneKind,
};

use crate::support::{Hoard, MIB, PAGE, leaves_nothing};

/// Allocates and frees blocks of up to `largest` bytes, checks them, and says how many it could get.
pub fn churn(heap: &impl GlobalAlloc, largest: usize, seed: u64) -> usize {
    let (mut rng, mut slots, mut served) = (Rng::new(seed), [None; 32], 0);
    for step in 0..2000 + slots.len() {
        let (index, bits) = (step % slots.len(), rng.below(largest.ilog2() as usize + 1));
        let layout = Layout::from_size_align(1 + rng.below(1 << bits), 1 << rng.below(bits + 1));
        let layout = layout.unwrap();
        // SAFETY: a slot owns its block, all of which is written.
        unsafe {
            if let Some((block, layout)) = slots[index].take() {
                let ends = [0, Layout::size(&layout) - 1];
                assert_eq!(ends.map(|at| NonNull::<u8>::add(block, at).read()), [index as u8; 2]);
                heap.dealloc(block.as_ptr(), layout);
            }
            if let Some(block) = (step < 2000).then(|| NonNull::new(heap.alloc(layout))).flatten() {
                assert!(block.addr().get().is_multiple_of(layout.align()));
                block.write_bytes(index as u8, layout.size());
                (slots[index], served) = (Some((block, layout)), served + 1);
            }
        }
    }
    served
}

/// Memory that is never freed, aligned to the largest block of 4 KiB pages.
pub fn leak(bytes: usize) -> *mut u8 {
    // SAFETY: the size is not zero.
    NonNull::new(unsafe { alloc::alloc(Layout::from_size_align(bytes, 4 * MIB).unwrap()) })
        .unwrap()
        .as_ptr()
}

fn serves_pages_of<const SHIFT: u32>() {
    for options in ["", "slab_debug", "slab_sheaves"] {
        let heap = Heap::with_hooks(Host::<SHIFT>::new(3, 2), Observed::new());
        for node in NodeId::all(2) {
            host::add_memory(&heap, node, ZoneKind::Normal, 2048 << SHIFT).unwrap();
        }
        heap.start(Options::parse(options).unwrap()).unwrap();
        leaves_nothing(&heap, || {
            heap.platform().run_task_on_all(&|cpu| {
                assert_eq!(churn(&heap, 4 << SHIFT, cpu.index() as u64), 2000);
            });
            let largest = heap.kmalloc(1024 << SHIFT, Gfp::KERNEL).unwrap();
            assert!(largest.addr().get().is_multiple_of(1024 << SHIFT));
            assert_eq!(heap.kmalloc((1024 << SHIFT) + 1, Gfp::KERNEL), Err(AllocError));
            // SAFETY: it is ours.
            unsafe { heap.kfree(largest.as_ptr()) };
            let bytes = Cache::new(&heap, "byte").unwrap();
            let all: Vec<_> = (0..20_000).map(|n| bytes.alloc(n, Gfp::KERNEL).unwrap()).collect();
            assert!(all.iter().map(|n| **n).eq(0..20_000));
        });
    }
}

#[test]
fn pages_of_4_16_and_64_kib_work() {
    serves_pages_of::<12>();
    serves_pages_of::<14>();
    serves_pages_of::<16>();
}

#[test]
fn one_unaligned_mebibyte_is_enough_with_any_page_size() {
    fn served<const SHIFT: u32>(largest: usize) -> usize {
        let heap = Heap::new(OneCpu::<SHIFT>);
        // SAFETY: the memory is leaked.
        unsafe { heap.add_region(Region::new(leak(2 * MIB).add(12_345), MIB)) }.unwrap();
        let served = churn(&heap, largest, 1);
        heap.check().unwrap();
        served
    }
    assert_eq!([served::<12>(8192), served::<14>(2048), served::<16>(128)], [2000; 3]);
}

#[test]
fn a_heap_that_had_too_little_starts_once_it_has_more() {
    let heap = Heap::with_hooks(Host::<12>::new(2, 1), Observed::new());
    assert_eq!(heap.kmalloc(8, Gfp::KERNEL), Err(AllocError));
    let mut regions = 0;
    while heap.start(Options::new()) == Err(StartError::OutOfMemory) {
        host::add_memory(&heap, NodeId::new(0), ZoneKind::Normal, 4 * PAGE).unwrap();
        regions += 1;
    }
    assert!(regions > 1);
    host::add_memory(&heap, NodeId::new(0), ZoneKind::Normal, MIB).unwrap();
    assert_eq!(leaves_nothing(&heap, || churn(&heap, PAGE, 1)), 2000);
}

#[test]
fn regions_and_nodes_can_be_added_while_others_allocate() {
    let heap = Heap::with_hooks(Host::<12>::new(4, 2), Observed::new());
    host::add_memory(&heap, NodeId::new(0), ZoneKind::Dma32, 2 * MIB).unwrap();
    heap.start(Options::new()).unwrap();
    let late = NodeId::new(1);
    assert!(heap.alloc_pages(Order::ZERO, Gfp::THISNODE, Some(late)).is_err());
    leaves_nothing(&heap, || {
        heap.platform().run_task_on_all(&|cpu| {
            for seed in 0..3 {
                churn(&heap, 16 * PAGE, seed);
                let node = heap.platform().node_of(cpu);
                host::add_memory(&heap, node, ZoneKind::Normal, MIB).unwrap();
            }
        });
    });
    assert!(heap.alloc_pages(Order::ZERO, Gfp::THISNODE, Some(late)).is_ok());
    assert!(Hoard::new(&heap, Gfp::KERNEL).len() > 13 * MIB / PAGE);
}

#[test]
fn a_bad_region_is_refused() {
    let (heap, memory) = (Heap::new(OneCpu::<12>), leak(2 * MIB));
    // SAFETY: the memory is leaked, and the other regions are refused.
    let add = |region| unsafe { heap.add_region(region) };
    assert_eq!(add(Region::new(memory, MIB)), Ok(()));
    let rest = memory.wrapping_add(MIB);
    assert_eq!(add(Region::new(rest.wrapping_sub(1), MIB)), Err(RegionError::Overlaps));
    assert_eq!(add(Region::new(rest, PAGE)), Err(RegionError::TooSmall));
    assert_eq!(add(Region::new(rest, usize::MAX)), Err(RegionError::Wraps));
    assert_eq!(add(Region::new(rest, MIB).on_node(NodeId::new(1))), Err(RegionError::NoSuchNode));
    assert_eq!(add(Region::new(rest, MIB)), Ok(()));
}

/// A machine whose CPUs from `online` on are not running.
struct Hotplug {
    host: Host,
    online: AtomicUsize,
}

// SAFETY: it is `Host`, but that calls to an offline CPU do nothing, as they must.
unsafe impl Platform for Hotplug {
    type InterruptState = bool;

    fn cpus(&self) -> usize {
        self.host.cpus()
    }

    fn cpu(&self) -> CpuId {
        self.host.cpu()
    }

    fn mask_interrupts(&self) -> bool {
        self.host.mask_interrupts()
    }

    unsafe fn restore_interrupts(&self, state: bool) {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.host.restore_interrupts(state) };
    }

    fn run_on(&self, cpu: CpuId, work: &(dyn Fn() + Sync)) {
        if cpu.index() < self.online.load(Relaxed) {
            self.host.run_on(cpu, work);
        }
    }
}

#[test]
fn cpus_start_late_go_offline_and_come_back() {
    for options in ["", "slab_sheaves"] {
        let machine = Hotplug { host: Host::new(4, 1), online: AtomicUsize::new(1) };
        let heap = Heap::with_hooks(machine, Observed::new());
        let Hotplug { host, online } = heap.platform();
        host.masked(|| {
            // SAFETY: the memory is leaked.
            unsafe { heap.add_region(Region::new(leak(16 * MIB), 16 * MIB)) }.unwrap();
            heap.start(Options::parse(options).unwrap()).unwrap();
            assert_eq!(churn(&heap, PAGE, 0), 2000);
        });
        for _ in 0..3 {
            leaves_nothing(&heap, || {
                let cache = heap.create_cache(CacheSpec::new("late", 700)).unwrap();
                online.store(4, Relaxed);
                host.run_task_on_all(&|_| {
                    assert_eq!(churn(&heap, 4 * PAGE, 1), 2000);
                    // SAFETY: the object is new.
                    unsafe { cache.free(cache.alloc(Gfp::KERNEL).unwrap()) };
                    host.masked(|| heap.flush_this_cpu());
                });
                online.store(1, Relaxed);
                assert_eq!(heap.memory().cached, 0);
                cache.destroy().unwrap();
            });
        }
    }
}
