//! `vmalloc` over a model of page tables and a TLB, which fails a test that reuses too early.

use std::alloc::Layout;
use std::collections::BTreeMap;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use lab::host::{self, Host, HostHeap};
use lab::machine::Machine;
use lab::observer::Observed;
use lab::rng::Rng;
use slub::{
    AllocError, Context, Fault, Gfp, GuardSide, Mapper, NodeId, Options, Platform, Vmalloc,
    VmallocUsage,
};

use crate::support::{Hoard, MIB, PAGE, heap_of, leaves_nothing};

/// The window is never touched, so any addresses that are not the heap's will do.
const WINDOW: usize = 1 << 20;
/// What an unmapped frame holds until the flush. A frame that is freed before that is overwritten.
const STALE: u64 = 0x57a1e;

struct Tables<'h> {
    heap: &'h HostHeap,
    /// For each address in the TLB: its frame, and whether it is still in the tables.
    pages: Mutex<BTreeMap<usize, (usize, bool)>>,
    maps_left: AtomicUsize,
}

impl Tables<'_> {
    fn frame(&self, address: usize) -> Option<*mut u8> {
        self.pages
            .lock()
            .unwrap()
            .get(&address)
            .map(|page| ptr::with_exposed_provenance_mut(page.0))
    }
}

// SAFETY: no test reads or writes through the window.
unsafe impl Mapper for Tables<'_> {
    unsafe fn map(&self, address: usize, frame: NonNull<u8>, _: Gfp) -> Result<(), AllocError> {
        self.maps_left
            .try_update(Relaxed, Relaxed, |left| left.checked_sub(1))
            .or(Err(AllocError))?;
        let page = (frame.expose_provenance().get(), true);
        assert_eq!(self.pages.lock().unwrap().insert(address, page), None, "reused before a flush");
        Ok(())
    }

    unsafe fn unmap(&self, address: usize) {
        // SAFETY: the frame is out of use, and not yet freed.
        unsafe { self.frame(address).unwrap().cast::<u64>().write(STALE) };
        assert!(std::mem::take(&mut self.pages.lock().unwrap().get_mut(&address).unwrap().1));
    }

    fn flush(&self, addresses: Range<usize>) {
        assert_eq!(self.heap.platform().context(), Context::Task);
        // A frame that was freed too early is first in line, so this would get it.
        let probe = self.heap.kzalloc(4 * PAGE, Gfp::NOWAIT).into_iter();
        let page = self.heap.alloc_pages(slub::Order::ZERO, Gfp::ZERO, None).into_iter();
        for (_, (frame, _)) in self.pages.lock().unwrap().extract_if(addresses, |_, page| !page.1) {
            // SAFETY: the heap's memory stays readable.
            assert_eq!(unsafe { ptr::with_exposed_provenance::<u64>(frame).read() }, STALE);
        }
        // SAFETY: they were allocated above.
        unsafe {
            probe.for_each(|probe| self.heap.kfree(probe.as_ptr()));
            page.for_each(|page| self.heap.free_pages(page));
        }
    }
}

type Window<'h> = Vmalloc<'h, Tables<'h>, Host, Observed>;

/// Runs `body` with a window of `pages`, and checks that it leaves nothing in it or in the heap.
fn with_window(heap: &HostHeap, pages: usize, body: impl FnOnce(&Window<'_>)) {
    let tables = Tables { heap, pages: Mutex::default(), maps_left: AtomicUsize::new(usize::MAX) };
    // SAFETY: no test reads or writes through the window.
    let window =
        unsafe { Vmalloc::new(heap, tables, ptr::without_provenance_mut(WINDOW), pages * PAGE) };
    leaves_nothing(heap, || body(&window));
    assert_eq!(window.usage(), VmallocUsage::default());
    assert!(window.mapper().pages.lock().unwrap().is_empty());
}

fn free(window: &Window<'_>, blocks: impl IntoIterator<Item = NonNull<u8>>) {
    // SAFETY: each test frees only what it has allocated, or what `vfree` refuses.
    blocks.into_iter().for_each(|block| unsafe { window.kvfree(block.as_ptr()) });
}

#[test]
fn an_area_lies_between_two_guard_pages() {
    with_window(&heap_of(4 * MIB), 100, |window| {
        let blocks = [2 * PAGE + 1, 1].map(|size| window.vmalloc(size, Gfp::KERNEL).unwrap());
        let [first, second] = blocks.map(|block| block.addr().get());
        let guard = |address| window.guard_at(address).map(|guard| (guard.area, guard.side));
        assert_eq!(guard(first - 1), Some((first..first + 3 * PAGE, GuardSide::Below)));
        assert_eq!(guard(first + 3 * PAGE), Some((first..first + 3 * PAGE, GuardSide::Above)));
        assert_eq!(guard(second - PAGE), Some((second..second + PAGE, GuardSide::Below)));
        assert_eq!(
            [first, first + 3 * PAGE - 1, second + 2 * PAGE, 0].map(guard),
            [const { None }; 4]
        );
        let mapped = (0..8).map(|page| window.mapper().frame(WINDOW + page * PAGE).is_some());
        assert!(mapped.eq([false, true, true, true, false, false, true, false]));
        free(window, blocks);
    });
}

#[test]
fn freed_neighbours_make_one_gap() {
    with_window(&heap_of(4 * MIB), 30, |window| {
        let blocks = [(); 10].map(|()| window.vmalloc(PAGE, Gfp::KERNEL).unwrap());
        assert_eq!(window.vmalloc(1, Gfp::KERNEL), Err(AllocError));
        free(window, [blocks[3], blocks[5]]);
        assert_eq!(window.vmalloc(2 * PAGE, Gfp::KERNEL), Err(AllocError));
        free(window, [blocks[4]]);
        assert_eq!(window.vmalloc(7 * PAGE, Gfp::KERNEL), Ok(blocks[3]));
        free(window, blocks[..4].iter().chain(&blocks[6..]).copied());
    });
}

#[test]
fn sixty_four_mib_fit_where_no_two_free_pages_touch() {
    let heap = heap_of(160 * MIB);
    with_window(&heap, 1 << 15, |window| {
        let mut hoard = Hoard::new(&heap, Gfp::KERNEL | Gfp::ATOMIC);
        hoard.release(|address| address.is_multiple_of(2 * PAGE));
        assert_eq!(heap.kmalloc(4 * PAGE, Gfp::KERNEL), Err(AllocError));
        let blocks =
            [64 * MIB, 4 * PAGE, 64].map(|size| window.kvmalloc(size, Gfp::KERNEL).unwrap());
        assert_eq!(blocks.map(|block| window.contains(block.addr().get())), [true, true, false]);
        free(window, blocks);
    });
}

#[test]
fn kvmalloc_prefers_contiguous_memory() {
    with_window(&heap_of(8 * MIB), 1000, |window| {
        let blocks = [0, MIB].map(|size| window.kvmalloc(size, Gfp::KERNEL).unwrap());
        assert_eq!(window.usage().areas, 0);
        free(window, blocks);
    });
}

#[test]
fn an_atomic_kvmalloc_may_use_the_reserve() {
    let heap = heap_of(8 * MIB);
    with_window(&heap, 100, |window| {
        let _hoard = Hoard::new(&heap, Gfp::KERNEL);
        let block = window.kvmalloc(3 * PAGE, Gfp::ATOMIC).unwrap();
        assert_eq!(window.usage().areas, 0);
        free(window, [block]);
    });
}

#[test]
fn an_oversize_block_grows_up_to_its_neighbour_and_shrinks() {
    with_window(&heap_of(4 * MIB), 100, |window| {
        let alloc =
            |pages| window.alloc_oversize(Layout::array::<u8>(pages * PAGE).unwrap()).unwrap();
        let [block, gap, neighbour] = [2, 3, 1].map(alloc);
        let resize = |pages| {
            // SAFETY: the block is live, and from `alloc_oversize`.
            unsafe { window.resize_oversize(block, pages * PAGE) }.map(|_| window.usage().pages - 1)
        };
        assert_eq!(resize(3), None);
        free(window, [gap]);
        assert_eq!([8, 7, 1].map(resize), [None, Some(7), Some(1)]);
        window.mapper().maps_left.store(2, Relaxed);
        assert_eq!((resize(5), window.usage().pages), (None, 2));
        assert_eq!(window.guard_at(block.addr().get() + PAGE).unwrap().side, GuardSide::Above);
        free(window, [block, neighbour]);
    });
}

#[test]
fn a_failure_at_any_page_leaves_nothing() {
    let heap = heap_of(4 * MIB);
    for maps in 0..5 {
        with_window(&heap, 100, |window| {
            window.mapper().maps_left.store(maps, Relaxed);
            assert_eq!(window.vmalloc(5 * PAGE, Gfp::KERNEL | Gfp::ACCOUNT), Err(AllocError));
            assert_eq!(heap.hooks().charged(), 0);
        });
    }
    with_window(&heap, 2000, |window| {
        assert_eq!(window.vmalloc(heap.memory().total * PAGE, Gfp::KERNEL), Err(AllocError));
    });
}

#[test]
fn a_hopeless_size_is_refused_before_a_page_is_mapped() {
    with_window(&heap_of(4 * MIB), 2000, |window| {
        for size in [0, 5 * MIB, 1999 * PAGE, isize::MAX as usize, usize::MAX] {
            assert_eq!(window.vmalloc(size, Gfp::KERNEL), Err(AllocError));
        }
        let highest = Layout::from_size_align(1, 1 << (usize::BITS - 2)).unwrap();
        assert_eq!(window.alloc_oversize(highest), None);
        assert_eq!(window.mapper().maps_left.load(Relaxed), usize::MAX);
    });
}

#[test]
fn pages_are_zeroed_charged_and_from_the_node_asked_for() {
    let heap = host::heap(2, 2, Options::new()).unwrap();
    heap.start(Options::new()).unwrap();
    with_window(&heap, 1 << 14, |window| {
        let layout = Layout::from_size_align(PAGE, 16 * MIB).unwrap();
        let (gfp, node) = (Gfp::KERNEL | Gfp::ZERO | Gfp::ACCOUNT, NodeId::new(1));
        let free_on_node = || heap.zones().find(|zone| zone.node == node).unwrap().free;
        let before = free_on_node();
        for _ in 0..2 {
            let block = window.vmalloc_node(layout, gfp, Some(node)).unwrap();
            assert_eq!((block.addr().get(), heap.hooks().charged()), (16 * MIB, PAGE));
            assert!(free_on_node() < before);
            let frame = window.mapper().frame(16 * MIB).unwrap();
            // SAFETY: the frame is the block's.
            assert_eq!(unsafe { frame.cast::<[u8; PAGE]>().read() }, [0; PAGE]);
            free(window, [block]);
        }
    });
}

#[test]
fn a_free_from_an_interrupt_waits_for_the_next_task_or_for_pressure() {
    let heap = heap_of(4 * MIB);
    with_window(&heap, 1000, |window| {
        let alloc = || window.vmalloc(MIB, Gfp::KERNEL).unwrap();
        let blocks = [alloc(), alloc()];
        heap.platform().masked(|| free(window, blocks));
        assert_eq!(window.usage().pages, 2 * MIB / PAGE);
        assert_eq!((alloc(), window.usage().areas), (blocks[0], 1));
        heap.platform().masked(|| free(window, [blocks[0]]));
        heap.with_shrinker(window, || drop(Hoard::new(&heap, Gfp::KERNEL))).unwrap();
    });
}

#[test]
fn a_double_or_inner_free_is_reported() {
    let heap = heap_of(4 * MIB);
    with_window(&heap, 100, |window| {
        let block = window.vmalloc(2 * PAGE, Gfp::KERNEL).unwrap();
        free(window, [block.map_addr(|start| start.saturating_add(PAGE)), block, block]);
        assert_eq!(heap.hooks().take_bugs().faults, [Fault::NotVmallocArea; 2]);
    });
}

#[test]
fn cpus_share_a_window() {
    let heap = heap_of(8 * MIB);
    with_window(&heap, 600, |window| {
        heap.platform().run_task_on_all(&|cpu| {
            let (mut rng, mut slots) = (Rng::new(cpu.index() as u64), [None; 20]);
            for _ in 0..3000 {
                let layout = Layout::from_size_align(1 + rng.below(16 * PAGE), 1 << rng.below(17));
                let (layout, masked) = (layout.unwrap(), rng.chance(30));
                let mut step = || {
                    let new = window.alloc_oversize(layout);
                    assert!(new.is_none_or(|new| new.addr().get() % layout.align() == 0));
                    free(window, std::mem::replace(&mut slots[rng.below(20)], new));
                };
                if masked { heap.platform().masked(step) } else { step() }
            }
            free(window, slots.into_iter().flatten());
        });
        window.purge();
    });
}
