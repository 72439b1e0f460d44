//! Where pages come from: what caches ask of a page allocator, and what ours asks of a kernel's.

#![allow(unsafe_code)]

use core::ptr::NonNull;

use super::{Page, PageEnv, Pages};
use crate::error::PageError;
use crate::platform::{IrqGuard, PerCpu};
use crate::{Gfp, KernelPages, NodeId, Order, PER_CPU_STRIDE, PageRequest, Platform};

/// Where slabs and per-CPU data come from. Caches are tested on one that is not ours.
///
/// # Safety
/// A block must be aligned to its size, and the taker's alone until it is given back. It must have
/// the [descriptors](Page::descriptors) that its platform calls for, in one array, which [`page_at`](Self::page_at) finds. Blocks and
/// descriptors must stay readable after that. Each copy of a slot must be zeroed, aligned to 16
/// bytes, and have room for what a cache keeps there.
pub(crate) unsafe trait PageSource: Copy {
    /// A block for a caller with `gfp`, from `node` if it can be. It has the role of plain pages.
    #[doc(alias = "__alloc_pages")]
    fn take(self, order: Order, gfp: Gfp, node: Option<NodeId>) -> Result<Page, PageError>;

    /// The same, told what the block is for.
    fn take_for(self, request: &PageRequest) -> Result<Page, PageError> {
        self.take(request.order, request.gfp, request.node)
    }

    /// Whether a caller with `gfp` may use `block`, which may have come from a reserve.
    #[doc(alias = "pfmemalloc_match")]
    fn suits(self, block: Page, gfp: Gfp) -> bool {
        let _ = (block, gfp);
        true
    }

    /// Whether `block` came from a reserve.
    #[doc(alias = "slab_test_pfmemalloc")]
    fn is_reserve(self, block: Page) -> bool {
        let _ = block;
        false
    }

    /// Frees a block.
    #[doc(alias = "__free_pages")]
    fn give(self, block: Page);

    /// The page that holds `address`, if it has a descriptor.
    #[doc(alias = "virt_to_page")]
    fn page_at(self, address: usize) -> Option<Page>;

    /// The same, for a fast path. It may miss a page that takes a search to find.
    fn guess_page_at(self, address: usize) -> Option<Page> {
        self.page_at(address)
    }

    fn has_memory(self, node: NodeId) -> bool;

    /// The node with memory that is nearest to this CPU.
    #[doc(alias = "numa_mem_id")]
    fn home_node(self, irq: &IrqGuard<'_, impl Platform>) -> NodeId;

    /// The nodes whose slabs a caller with `gfp` may use, best first, if its own is `home`.
    #[doc(alias = "node_zonelist")]
    fn nodes_for_caller(self, home: NodeId, gfp: Gfp) -> impl Iterator<Item = NodeId>;

    /// A slot of per-CPU data. It does not wait.
    #[doc(alias = "alloc_percpu")]
    fn alloc_per_cpu(self) -> Result<PerCpu<u8>, PageError>;

    /// # Safety
    /// The slot must be from [`alloc_per_cpu`](Self::alloc_per_cpu), and never be used again.
    #[doc(alias = "free_percpu")]
    unsafe fn free_per_cpu(self, slot: PerCpu<u8>);

    /// Whether more per-CPU data is not short of free pages, contiguous or not.
    fn has_pages_for_per_cpu(self) -> bool;
}

/// A kernel's own frame allocator, for a heap to use in place of its buddy allocator. See
/// [`Heap::add_frames`](crate::Heap::add_frames).
///
/// It is called with interrupts masked, and must not use the heap.
///
/// # Safety
/// A block must be aligned to its size, lie in the span that was given with the source, and be the
/// heap's alone until it is freed. It must stay mapped even after that.
pub unsafe trait FrameSource: Sync {
    /// A block of `order`, if there is one.
    fn alloc(&self, order: Order) -> Option<NonNull<u8>>;

    /// Takes a block back.
    ///
    /// # Safety
    /// `block` must be live, and from [`alloc`](Self::alloc) with this `order`.
    unsafe fn free(&self, block: NonNull<u8>, order: Order);
}

// SAFETY: buddy blocks are aligned, and lie in one region, which is never taken away. `KernelPages` promises as much of a kernel's. A slot has
// `E::SLOT_BYTES`, at a multiple of that in its page, or else is an area's.
unsafe impl<E: PageEnv> PageSource for Pages<'_, E> {
    fn take(self, order: Order, gfp: Gfp, node: Option<NodeId>) -> Result<Page, PageError> {
        if let Some(kernel) = self.env.platform().kernel_pages() {
            let node = node.filter(|node| node.index() < self.env.platform().nodes());
            return self.take_foreign(kernel, &PageRequest::new(order, gfp, node));
        }
        let cached =
            if E::TINY { None } else { self.take_cached(&self.env.mask(), order, gfp, node) };
        match cached {
            Some(block) => Ok(block),
            None => self.take_uncached(order, gfp, node),
        }
    }

    fn take_for(self, request: &PageRequest) -> Result<Page, PageError> {
        match self.env.platform().kernel_pages() {
            Some(kernel) => self.take_foreign(kernel, request),
            None if E::TINY => self.take(request.order, request.gfp, request.node),
            None => {
                let PageRequest { order, gfp, node, fallback, .. } = *request;
                let cached = self.take_cached(&self.env.mask(), order, gfp, node);
                cached.map_or_else(|| self.take_unless_scattered(order, fallback, gfp, node), Ok)
            }
        }
    }

    fn suits(self, block: Page, gfp: Gfp) -> bool {
        let kernel = self.env.platform().kernel_pages();
        !self.is_reserve(block) || kernel.is_some_and(|it| it.may_use_reserve(gfp.for_pages()))
    }

    fn is_reserve(self, block: Page) -> bool {
        self.env.platform().kernel_pages().is_some() && Self::foreign_is_reserve(block)
    }

    fn give(self, block: Page) {
        if let Some(kernel) = self.env.platform().kernel_pages() {
            return self.give_foreign(kernel, block);
        }
        if E::TINY || !self.give_cached(&self.env.mask(), block) {
            self.give_slowly(block);
        }
    }

    fn page_at(self, address: usize) -> Option<Page> {
        match self.guess_page_at(address) {
            None if !E::TINY && self.env.platform().kernel_pages().is_none() => {
                self.state().regions.search::<E>(address)?.page_at(address, E::PAGE_SHIFT)
            }
            guessed => guessed,
        }
    }

    fn guess_page_at(self, address: usize) -> Option<Page> {
        if let Some(kernel) = self.env.platform().kernel_pages() {
            return kernel.find(address).map(Page::from_tag);
        }
        let regions = &self.state().regions;
        if E::TINY {
            regions.search::<E>(address)?.page_at(address, E::PAGE_SHIFT)
        } else {
            regions.guess_page::<E>(address)
        }
    }

    #[inline]
    fn has_memory(self, node: NodeId) -> bool {
        match self.env.platform().kernel_pages() {
            Some(kernel) => node.index() < self.env.platform().nodes() && kernel.has_memory(node),
            None => self.best_zone(node, Gfp::THISNODE).is_some(),
        }
    }

    #[inline]
    fn home_node(self, irq: &IrqGuard<'_, impl Platform>) -> NodeId {
        if self.env.platform().nodes() == 1 {
            NodeId::new(0)
        } else if self.env.platform().kernel_pages().is_some() {
            let own = irq.node();
            self.fallback_order(own).find(|&node| self.has_memory(node)).unwrap_or(own)
        } else {
            self.nearest_with_memory(irq.node())
        }
    }

    fn nodes_for_caller(self, home: NodeId, gfp: Gfp) -> impl Iterator<Item = NodeId> {
        let platform = self.env.platform();
        let chosen = platform.kernel_pages().and_then(KernelPages::policy_node);
        let first = chosen.filter(|node| node.index() < platform.nodes()).unwrap_or(home);
        self.fallback_order(first).filter(move |&node| {
            platform.kernel_pages().is_none_or(|it| it.may_use_node(node, gfp.for_pages()))
        })
    }

    fn alloc_per_cpu(self) -> Result<PerCpu<u8>, PageError> {
        if let Some(area) = self.area() {
            return area.take(E::SLOT_BYTES).ok_or(PageError::TooLarge);
        }
        let first_copy = self.take_slot()?;
        // SAFETY: the slot was free, and its chunk has a stride for each CPU.
        unsafe {
            for cpu in self.env.cpu_ids() {
                first_copy.add(cpu.index() * PER_CPU_STRIDE).write_bytes(0, E::SLOT_BYTES);
            }
            Ok(PerCpu::from_copy(first_copy, self.first_base()))
        }
    }

    unsafe fn free_per_cpu(self, slot: PerCpu<u8>) {
        match self.area() {
            // SAFETY: the slot is from that area, and is given up.
            Some(area) => unsafe { area.give(slot, E::SLOT_BYTES) },
            None => self.give_slot(slot.at(self.first_base()).addr()),
        }
    }

    fn has_pages_for_per_cpu(self) -> bool {
        let spare = self.all_zones().map(|zone| zone.free.get().saturating_sub(zone.reserve.get()));
        self.area().is_some() || spare.sum::<usize>() >= self.chunk_pages()
    }
}
