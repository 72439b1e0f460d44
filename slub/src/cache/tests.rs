//! Caches with nothing above them, on a page allocator that is not ours.

#![allow(unsafe_code)]

use core::cell::{Cell, RefCell};
use core::panic::Location;
use core::ptr::NonNull;
use std::alloc::{self, Layout};
use std::vec::Vec;

use super::{CacheEnv, CacheSet, Caches, Object, Request, Slab};
use crate::page::{PageAllocator, PageEnv};
use crate::platform::{CpuState, Env};
use crate::{
    BlockTag, CacheSpec, Gfp, KernelBlock, KernelPages, NodeId, OneCpu, Options, Order, PageRequest,
};

const PAGE: usize = 4096;
const PAGES: usize = 256;

/// Memory that is never freed.
fn zeroed(bytes: usize) -> NonNull<u8> {
    // SAFETY: no test asks for nothing.
    NonNull::new(unsafe { alloc::alloc_zeroed(Layout::from_size_align(bytes, bytes).unwrap()) })
        .unwrap()
}

/// A bump allocator of pages, which reuses none.
struct Foreign {
    cpus: CpuState,
    caches: CacheSet,
    memory: NonNull<u8>,
    pages: PageAllocator,
    /// The tag of the block that each page is in.
    tags: RefCell<Vec<Option<BlockTag>>>,
    /// The flags and node of each request for a slab, and the blocks that have come back.
    asked: RefCell<Vec<(Gfp, Option<NodeId>)>>,
    returned: Cell<usize>,
    reclaims: Cell<usize>,
}

// SAFETY: one thread uses it.
unsafe impl Sync for Foreign {}

// SAFETY: blocks are aligned parts of one leaked allocation, each given once.
unsafe impl KernelPages for Foreign {
    fn alloc(&self, request: &PageRequest) -> Option<KernelBlock> {
        if request.cache_tag != 0 {
            self.asked.borrow_mut().push((request.gfp, request.node));
        }
        let (mut tags, pages) = (self.tags.borrow_mut(), request.order.pages());
        let first = Some(tags.len().next_multiple_of(pages)).filter(|&first| first < PAGES)?;
        tags.resize(first + pages, None);
        let address = self.memory.map_addr(|start| start.saturating_add(first * PAGE));
        Some(KernelBlock::new(address, NodeId::new(0)))
    }

    unsafe fn attach(&self, block: NonNull<u8>, tag: BlockTag) {
        let first = (block.addr().get() - self.memory.addr().get()) / PAGE;
        self.tags.borrow_mut()[first..].fill(Some(tag));
    }

    fn find(&self, address: usize) -> Option<BlockTag> {
        *self.tags.borrow().get(address.wrapping_sub(self.memory.addr().get()) / PAGE)?
    }

    unsafe fn free(&self, _: NonNull<u8>, _: Order) {
        self.returned.set(self.returned.get() + 1);
    }
}

impl PageEnv for Foreign {
    type Source = Self;

    const SLOT_BYTES: usize = 128;

    fn page_source(&self) -> &Self {
        self
    }

    fn page_allocator(&self) -> &PageAllocator {
        &self.pages
    }

    fn fail_block(&self, _: Order) -> bool {
        false
    }

    fn block_taken(&self, _: Order, _: NodeId) {}
    fn block_returned(&self, _: Order, _: NodeId) {}
    fn note_zone_lock(&self) {}
}

impl Env for Foreign {
    type Platform = OneCpu;

    const CALLBACKS: bool = false;

    fn platform(&self) -> &OneCpu {
        &OneCpu
    }

    fn cpu_state(&self) -> &CpuState {
        &self.cpus
    }
}

impl CacheEnv for Foreign {
    type Config = ();
    type Reclaim = ();

    fn cache_set(&self) -> &CacheSet {
        &self.caches
    }

    fn hooks(&self) -> &() {
        &()
    }

    fn reclaim_more(&self, _: Gfp, _: &mut Option<()>) -> bool {
        self.reclaims.set(self.reclaims.get() + 1);
        false
    }

    fn retire(&self, _: Slab) {
        unreachable!("the platform has no grace periods");
    }
}

#[test]
fn a_cache_runs_on_foreign_pages_and_passes_on_its_callers_flags() {
    let (tags, asked, returned, reclaims) = Default::default();
    let (memory, pages) = (zeroed(PAGES * PAGE), PageAllocator::new());
    let (cpus, caches) = (CpuState::new(), CacheSet::new());
    let env = Foreign { cpus, caches, memory, pages, tags, asked, returned, reclaims };
    let (caches, options) = (Caches::of(&env), Options::new());
    caches.start(&options).unwrap();
    let cache = caches.create(CacheSpec::new("inode", 600).tag(1), &options).unwrap();
    env.asked.borrow_mut().clear();
    env.returned.set(0);

    let (gfp, node) = (Gfp::ATOMIC | Gfp::THISNODE, Some(NodeId::new(0)));
    let request = Request { gfp, node, size: 600, caller: Location::caller() };
    let objects: Vec<_> = core::iter::from_fn(|| cache.slabs().alloc(request).ok()).collect();
    assert!(objects.len() > 1500 && env.reclaims.get() == 1);
    assert!(env.asked.borrow().iter().all(|&asked| asked == (gfp, node)));

    let slabs = objects.len() / cache.layout().objects;
    // SAFETY: each is live, and freed once.
    objects
        .into_iter()
        .for_each(|it| cache.slabs().free(unsafe { Object::new(it) }, request.caller));
    cache.slabs().flush();
    cache.slabs().shrink_nodes();
    assert!(cache.slabs().is_empty());
    assert_eq!(env.returned.get(), slabs);
}
