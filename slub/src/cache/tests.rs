//! Caches with nothing above them, on a page allocator that is not ours.

#![allow(unsafe_code)]

use core::cell::{Cell, RefCell};
use core::panic::Location;
use core::ptr::NonNull;
use std::alloc::{self, Layout};
use std::vec::Vec;

use super::{CacheEnv, CacheSet, Caches, Object, Request, Slab};
use crate::error::PageError;
use crate::page::{Descriptor, Page, PageSource, Role};
use crate::platform::{CpuState, Env, IrqGuard, PerCpu};
use crate::sync::Handle;
use crate::{CacheSpec, Gfp, NodeId, OneCpu, Options, Order, Platform};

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
    descriptors: NonNull<Descriptor>,
    used: Cell<usize>,
    /// The flags and node of each request, and the blocks that have come back.
    asked: RefCell<Vec<(Gfp, Option<NodeId>)>>,
    returned: Cell<usize>,
    reclaims: Cell<usize>,
}

// SAFETY: one thread uses it.
unsafe impl Sync for Foreign {}

// SAFETY: blocks are aligned parts of one leaked allocation, each given once, with descriptors in one
// leaked array. A slot is a zeroed page, for the one CPU, whose base is zero.
unsafe impl PageSource for &Foreign {
    fn take(self, order: Order, gfp: Gfp, node: Option<NodeId>) -> Result<Page, PageError> {
        self.asked.borrow_mut().push((gfp, node));
        let first = self.used.get().next_multiple_of(order.pages());
        let address = self.memory.map_addr(|start| start.saturating_add(first * PAGE));
        let block = self.page_at(address.addr().get()).ok_or(PageError::Shortage)?;
        self.used.set(first + order.pages());
        block.start_block(address, order, NodeId::new(0), 0);
        block.set_role(Role::Pages);
        Ok(block)
    }

    fn give(self, _: Page) {
        self.returned.set(self.returned.get() + 1);
    }

    fn page_at(self, address: usize) -> Option<Page> {
        let index = address.wrapping_sub(self.memory.addr().get()) / PAGE;
        // SAFETY: there is a descriptor for each page, and zeros are a valid one.
        (index < PAGES).then(|| unsafe { Page::from_raw(self.descriptors.add(index).cast()) })
    }

    fn has_memory(self, _: NodeId) -> bool {
        true
    }

    fn home_node(self, _: &IrqGuard<'_, impl Platform>) -> NodeId {
        NodeId::new(0)
    }

    fn nodes_for_caller(self, from: NodeId, _: Gfp) -> impl Iterator<Item = NodeId> {
        [from].into_iter()
    }

    fn alloc_per_cpu(self) -> Result<PerCpu<u8>, PageError> {
        // SAFETY: the page is the one CPU's copy, and is never freed.
        Ok(unsafe { PerCpu::from_copy(zeroed(PAGE).as_ptr(), 0) })
    }

    unsafe fn free_per_cpu(self, _: PerCpu<u8>) {}

    fn has_pages_for_per_cpu(self) -> bool {
        true
    }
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

    fn source(&self) -> impl PageSource {
        self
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
    let (used, asked, returned, reclaims) = Default::default();
    let (memory, descriptors) =
        (zeroed(PAGES * PAGE), zeroed(PAGES * size_of::<Descriptor>()).cast());
    let (cpus, caches) = (CpuState::new(), CacheSet::new());
    let env = Foreign { cpus, caches, memory, descriptors, used, asked, returned, reclaims };
    let (caches, options) = (Caches::of(&env), Options::new());
    caches.start(&options).unwrap();
    let cache = caches.create(CacheSpec::new("inode", 600), &options).unwrap();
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
