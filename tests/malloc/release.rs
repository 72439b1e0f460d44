//! Which pages a heap releases unasked, seen from a platform that knows each page, and sets the time.

use std::alloc::{GlobalAlloc, Layout};
use std::collections::BTreeSet;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use lab::rng::Rng;
use slub::{Heap, Platform, Region};

use crate::{KIB, MIB};

const PAGE: usize = 4 * KIB;
/// The pages that a zone may always keep.
const ALWAYS_KEPT: usize = 4 * MIB / PAGE;

#[derive(Default)]
struct Watcher {
    /// It has no clock while this is zero.
    seconds: AtomicUsize,
    /// The numbers of the pages that have been handed out since they were last released.
    backed: Mutex<BTreeSet<usize>>,
}

fn pages_of(block: *mut u8, size: usize) -> Range<usize> {
    block.addr() / PAGE..(block.addr() + size).div_ceil(PAGE)
}

// SAFETY: each test uses its heap from one thread.
unsafe impl Platform for Watcher {
    slub_tests::one_thread!();

    const RELEASES_PAGES: bool = true;

    unsafe fn release_pages(&self, pages: NonNull<[u8]>) {
        let released = pages_of(pages.as_ptr().cast(), pages.len());
        let count = self.backed.lock().unwrap().extract_if(released, |_| true).count();
        assert!(count > 0, "no page of a released block had been used");
    }
    fn release_clock(&self) -> Option<usize> {
        Some(self.seconds.load(SeqCst)).filter(|&seconds| seconds > 0)
    }
}

/// A heap of runs, which no CPU stocks.
struct Runs {
    heap: Heap<Watcher>,
    live: Vec<(*mut u8, usize)>,
}

fn layout(pages: usize) -> Layout {
    Layout::from_size_align(pages * PAGE, 8).unwrap()
}

impl Runs {
    fn new() -> Self {
        let heap = Heap::new(Watcher::default());
        let memory = Vec::<u8>::with_capacity(200 * MIB).leak();
        // SAFETY: the memory is leaked.
        unsafe { heap.add_region(Region::new(memory.as_mut_ptr(), 200 * MIB)) }.unwrap();
        Self { heap, live: Vec::new() }
    }

    fn wait(&self, seconds: usize) {
        self.heap.platform().seconds.fetch_add(seconds, SeqCst);
    }

    fn alloc(&mut self, pages: usize) {
        // SAFETY: the size is not zero.
        let block = unsafe { self.heap.alloc(layout(pages)) };
        assert!(!block.is_null());
        self.heap.platform().backed.lock().unwrap().extend(pages_of(block, pages * PAGE));
        self.live.push((block, pages));
    }

    fn shrink(&mut self, index: usize, pages: usize) {
        let (block, old) = self.live[index];
        // SAFETY: it is live with this layout.
        assert_eq!(unsafe { self.heap.realloc(block, layout(old), pages * PAGE) }, block);
        self.live[index].1 = pages;
    }

    fn free(&mut self, index: usize) {
        let (block, pages) = self.live.swap_remove(index);
        let backed = self
            .heap
            .platform()
            .backed
            .lock()
            .unwrap()
            .range(pages_of(block, pages * PAGE))
            .count();
        assert_eq!(backed, pages, "a live page was released");
        // SAFETY: it is live with this layout.
        unsafe { self.heap.dealloc(block, layout(pages)) };
    }

    fn burst(&mut self) {
        (0..40).for_each(|_| self.alloc(256));
        (0..40).for_each(|_| self.free(0));
    }

    /// The free pages that are backed.
    fn kept(&self) -> usize {
        let live: usize = self.live.iter().map(|&(_, pages)| pages).sum();
        self.heap.platform().backed.lock().unwrap().len() - live
    }
}

#[test]
fn the_heap_knows_which_free_pages_are_backed() {
    let (mut runs, mut random) = (Runs::new(), Rng::new(1));
    let mut below = |bound: usize| random.bits() as usize % bound;
    for _ in 0..2000 {
        runs.wait(100);
        let index = below(30);
        match runs.live.get(index) {
            None => {
                let most = [100, 1000, 2000][below(3)];
                runs.alloc(33 + below(most));
            }
            Some(&(_, pages)) if below(4) == 0 => runs.shrink(index, 33 + below(pages - 32)),
            Some(_) => runs.free(index),
        }
        assert!(runs.kept() <= ALWAYS_KEPT, "{} pages", runs.kept());
    }
}

#[test]
fn pages_that_are_needed_again_are_kept_until_they_are_not() {
    let mut runs = Runs::new();
    runs.wait(1);
    runs.burst();
    assert!(runs.kept() <= ALWAYS_KEPT);
    for _ in 0..30 {
        runs.wait(1);
        runs.burst();
    }
    assert!(runs.kept() >= 40 * 256);
    runs.wait(10);
    runs.alloc(33);
    assert!(runs.kept() <= ALWAYS_KEPT);
}

#[test]
fn without_a_clock_nothing_is_released_unasked() {
    let mut runs = Runs::new();
    runs.burst();
    assert_eq!(runs.kept(), 40 * 256);
}
