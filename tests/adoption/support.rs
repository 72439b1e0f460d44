//! Small heaps, and ways to empty them and to see that they are whole.

use std::iter;
use std::ptr::NonNull;

use lab::host::{HeapBuilder, HostHeap};
use lab::observer::Observed;
use slub::{Gfp, Heap, Options, Order, Platform, Region};

pub const PAGE: usize = 4096;
pub const MIB: usize = 1 << 20;

/// A started heap of `bytes`, with two CPUs.
pub fn heap_of(bytes: usize) -> HostHeap {
    let heap = HeapBuilder::new(2, 1).node_bytes(bytes).build(Observed::new()).unwrap();
    heap.start(Options::new()).unwrap();
    heap
}

/// Memory that is never freed.
pub fn leaked_region(bytes: usize) -> Region {
    Region::new(vec![0_u8; bytes].leak().as_mut_ptr(), bytes)
}

/// Runs `body`, and checks that it leaves the heap sound, with every page back and no bug reported.
pub fn leaves_nothing<P: Platform, R>(heap: &Heap<P, Observed>, body: impl FnOnce() -> R) -> R {
    heap.reclaim();
    let before = heap.memory().used;
    let result = body();
    heap.reclaim();
    heap.check().unwrap();
    assert_eq!(heap.hooks().take_bugs().text, "");
    assert_eq!(heap.memory().used, before, "pages in use");
    result
}

/// Single pages, which go back when this is dropped.
pub struct Hoard<'h, P: Platform> {
    heap: &'h Heap<P, Observed>,
    pages: Vec<NonNull<u8>>,
}

impl<'h, P: Platform> Hoard<'h, P> {
    /// Takes every page that `gfp` can get.
    pub fn new(heap: &'h Heap<P, Observed>, gfp: Gfp) -> Self {
        let pages = iter::from_fn(|| heap.alloc_pages(Order::ZERO, gfp, None).ok()).collect();
        Self { heap, pages }
    }

    pub fn len(&self) -> usize {
        self.pages.len()
    }

    /// Frees the pages whose addresses are `unwanted`.
    pub fn release(&mut self, mut unwanted: impl FnMut(usize) -> bool) {
        for page in self.pages.extract_if(.., |page| unwanted(page.addr().get())) {
            // SAFETY: the hoard had the only pointer to it.
            unsafe { self.heap.free_pages(page) };
        }
    }
}

impl<P: Platform> Drop for Hoard<'_, P> {
    fn drop(&mut self) {
        self.release(|_| true);
    }
}
