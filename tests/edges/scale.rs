//! Very large regions, many nodes and many CPUs. `tests/model` counts the steps of critical sections.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use lab::host::{HeapBuilder, Host};
use slub::inspect::{BlockUse, Located};
use slub::{Cache, CacheFlags, CacheSpec, CpuId, Gfp, Heap, NodeId, Order, Platform, Region};

use crate::support::{MIB, PAGE, Scripted, assert_sound, hoard, mapping, used};

fn resident_pages(start: *mut u8, bytes: usize) -> usize {
    let mut flags = vec![0_u8; bytes / PAGE];
    // SAFETY: the range is mapped, and there is a byte for each of its pages.
    assert_eq!(unsafe { libc::mincore(start.cast(), bytes, flags.as_mut_ptr()) }, 0);
    flags.iter().filter(|&&flag| flag & 1 != 0).count()
}

#[test]
fn descriptors_are_written_as_they_are_needed() {
    let bytes = 64 << 30;
    let (heap, start) =
        (Heap::with_hooks(Host::<12>::new(1, 1), Scripted::default()), mapping(bytes));
    // SAFETY: the mapping is new.
    unsafe { heap.add_region(Region::new(start, bytes)) }.unwrap();
    heap.kmalloc(100, Gfp::KERNEL).unwrap();
    // A huge page may stand behind each touch.
    assert!(resident_pages(start, 2 << 30) < 8 * MIB / PAGE);

    let (memory, zone) = (heap.memory(), heap.zones().next().unwrap());
    assert!(memory.largest_free > bytes / PAGE / 65 * 64 - 3000);
    let listed = Order::all().map(|order| zone.free_blocks[order.get()] * order.pages());
    assert_eq!(listed.sum::<usize>(), memory.free);
    let far = heap.locate(start.addr() + bytes / 2 + 5);
    assert!(matches!(far, Some(Located::Block { usage: BlockUse::Free, order: Order::MAX, .. })));
    assert_sound(&heap);
}

/// One thread on the first of 64 nodes in a row, which counts how often it is asked for a distance.
#[derive(Default)]
struct Row(AtomicUsize);

// SAFETY: one thread uses it.
unsafe impl Platform for Row {
    slub_tests::one_thread!();
    fn nodes(&self) -> usize {
        64
    }
    fn distance(&self, from: NodeId, to: NodeId) -> u8 {
        self.0.fetch_add(1, Relaxed);
        10 + from.index().abs_diff(to.index()) as u8
    }
}

#[test]
fn nodes_are_sorted_by_distance_only_once() {
    let heap = Heap::new(Row::default());
    let regions = [0, 20, 33, 63].map(|node| {
        let start = mapping(4 * MIB);
        // SAFETY: the mapping is new.
        unsafe { heap.add_region(Region::new(start, 4 * MIB).on_node(NodeId::new(node))) }.unwrap();
        start.addr()
    });
    heap.start(heap.options()).unwrap();
    heap.platform().0.store(0, Relaxed);
    let page = || heap.alloc_pages(Order::ZERO, Gfp::NOWAIT, Some(NodeId::new(30))).ok();
    let region_of = |page: std::ptr::NonNull<u8>| {
        regions.iter().position(|&it| it == page.addr().get() & !(4 * MIB - 1))
    };
    let mut order: Vec<_> = std::iter::from_fn(page).filter_map(region_of).collect();
    order.dedup();
    assert_eq!(order[..4], [2, 1, 0, 3]);
    assert!(heap.kmalloc(PAGE, Gfp::KERNEL).is_err());
    assert_eq!(heap.platform().0.load(Relaxed), 0);
}

#[test]
fn per_cpu_data_takes_a_page_for_each_cpu_and_no_more() {
    let [eight, nine] = [8, 9].map(|cpus| {
        let heap =
            HeapBuilder::new(cpus, 1).node_bytes(4 * MIB).build(Scripted::default()).unwrap();
        heap.start(heap.options()).unwrap();
        used(&heap)
    });
    assert!(nine - eight <= eight / 8, "{eight} pages, then {nine}");
}

#[test]
fn caches_can_be_made_when_no_run_has_a_page_for_each_cpu() {
    let heap = HeapBuilder::new(64, 1).node_bytes(16 * MIB).build(Scripted::default()).unwrap();
    heap.start(heap.options()).unwrap();
    let before = used(&heap);
    let mut pins = hoard(&heap, Gfp::ATOMIC);
    pins.retain(|page| page.as_ptr().addr().is_multiple_of(16 * PAGE));

    let spec = CacheSpec::new("late", 100).flags(CacheFlags::NO_MERGE).sheaves(4);
    let caches: Vec<_> = (0..40).map(|_| Cache::with_spec(&heap, spec).unwrap()).collect();
    assert!(caches[0].view().has_per_cpu_data() && !caches[39].view().has_per_cpu_data());
    let alloc = |index: usize| {
        let cpu = CpuId::new(index % 64);
        heap.platform().on(cpu, || caches[index % 40].alloc(index, Gfp::KERNEL).unwrap())
    };
    let objects: Vec<_> = (0..4000).map(alloc).collect();
    assert!(objects.iter().enumerate().all(|(index, object)| **object == index));
    assert_eq!(caches[39].view().live_objects(), 100);
    assert_sound(&heap);
    drop(objects);
    drop((caches, pins));
    assert_eq!(used(&heap), before);
}
