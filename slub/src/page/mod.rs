//! Pages: per-CPU lists in front of a buddy allocator for each zone of each node.

mod add;
mod buddy;
mod cpu_lists;
mod descriptor;
mod extend;
mod fallback;
mod free_runs;
mod list;
mod region;
mod region_map;
mod regions;
mod run;
mod undescribed;
mod zone;

use core::iter;
use core::ptr::NonNull;

use buddy::Buddy;
pub(crate) use buddy::free_buddy;
pub(crate) use cpu_lists::CpuPages;
use descriptor::Descriptor;
pub(crate) use descriptor::{Page, Role};
use fallback::NodeOrder;
pub(crate) use list::{ListSnapshot, PageList, PageStack};
pub use region::{FrameSource, Region, ZoneKind};
pub(crate) use region_map::{RegionRef, blocks_of, first_order};
use regions::Regions;
pub(crate) use run::Run;
pub(crate) use zone::Zone;

use crate::error::Miss;
use crate::per_cpu::{CpuHeap, PerCpu};
use crate::platform::IrqGuard;
use crate::sync::{Link, Lock, Word};
use crate::{Context, Event, Gfp, Heap, Hooks, KmemCache, NodeId, Order, Platform};

pub(crate) struct PageAllocator {
    pub regions: Regions,
    zones: [[Link<NonNull<Zone>>; ZoneKind::ALL.len()]; NodeId::LIMIT],
    /// Both are absent until the heap has started.
    pub cpu_lists: Link<PerCpu<CpuHeap>>,
    node_order: Link<NonNull<NodeOrder>>,
    /// Not zero once a region continues another, so that a free block may lie across a seam.
    pub has_seams: Word,
    /// Held while a region is added.
    adding: Lock<()>,
}

impl PageAllocator {
    pub const fn new() -> Self {
        Self {
            regions: Regions::new(),
            zones: [const { [const { Link::none() }; ZoneKind::ALL.len()] }; NodeId::LIMIT],
            cpu_lists: Link::none(),
            node_order: Link::none(),
            has_seams: Word::new(0),
            adding: Lock::new(()),
        }
    }
}

/// A request for contiguous pages. Both numbers are in pages, and their bytes fit in an `isize`.
#[derive(Clone, Copy)]
pub(crate) struct Want {
    pub pages: usize,
    pub align: usize,
}

impl Want {
    #[inline(always)]
    pub fn block(order: Order) -> Self {
        Self { pages: order.pages(), align: order.pages() }
    }

    pub fn run(pages: usize) -> Self {
        Self { pages, align: 1 }
    }
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// The bytes in a block of `order`.
    #[inline(always)]
    pub(crate) const fn block_bytes(order: Order) -> usize {
        Self::PAGE_SIZE << order.get()
    }

    /// The smallest order that holds `bytes`.
    #[inline]
    pub(crate) const fn order_for(bytes: usize) -> Option<Order> {
        Order::for_pages(bytes.div_ceil(Self::PAGE_SIZE))
    }

    /// The page that holds `address`, if it is this heap's and has a descriptor.
    #[doc(alias = "virt_to_page")]
    #[inline(always)]
    pub(crate) fn page_at(&self, address: usize) -> Option<Page> {
        self.pages.regions.page_at(address, P::PAGE_SHIFT)
    }

    /// Every block that has descriptors, with its address. A page that is in no block counts as one.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = (usize, Page)> + use<P, H> {
        self.pages.regions.iter().flat_map(|region| {
            let mut next = region.addresses().start;
            iter::from_fn(move || {
                let (address, page) = (next, region.page_at(next, P::PAGE_SHIFT)?);
                let order = if page.is(Role::Interior) { Order::ZERO } else { page.order() };
                next += Self::block_bytes(order);
                Some((address, page))
            })
        })
    }

    /// Takes a block without waiting, as [`Role::Pages`]. `cache` is who wants it for a slab.
    #[doc(alias = "__alloc_pages")]
    #[inline]
    pub(crate) fn take_block(
        &self,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
        cache: Option<&KmemCache>,
    ) -> Result<Page, Miss> {
        if self.fail_pages(order, cache) {
            return Err(Miss::Injected);
        }
        let cached = self.take_cached(&self.enter_critical(), order, gfp, node);
        let block = cached.map_or_else(|| self.take_uncached(order, gfp, node), Ok)?;
        self.event(Event::PagesTaken { order, node: block.node(), cache });
        Ok(block)
    }

    #[inline(never)]
    fn take_uncached(&self, order: Order, gfp: Gfp, node: Option<NodeId>) -> Result<Page, Miss> {
        self.search_zones(Want::block(order), gfp, node, |zone, floor| {
            self.lock_zone(zone, &self.enter_critical()).take(order, floor)
        })
    }

    /// Tries each source of pages, cheapest first. `take` is given a zone, and the pages that it must
    /// leave free there.
    #[doc(alias = "get_page_from_freelist")]
    #[inline]
    fn search_zones(
        &self,
        want: Want,
        gfp: Gfp,
        node: Option<NodeId>,
        take: impl Fn(&Zone, usize) -> Option<Page>,
    ) -> Result<Page, Miss> {
        let node = node.filter(|node| node.index() < self.platform.nodes());
        let node = node.unwrap_or_else(|| self.home_node(&self.mask()));
        self.search_from(node, want, gfp, &take)
    }

    fn search_from(
        &self,
        node: NodeId,
        want: Want,
        gfp: Gfp,
        take: &dyn Fn(&Zone, usize) -> Option<Page>,
    ) -> Result<Page, Miss> {
        let floor = |zone: &Zone, use_reserve| if use_reserve { 0 } else { zone.reserve.get() };
        let from_zones = |use_reserve: bool| {
            self.zones_for(node, gfp).find_map(|zone| {
                take(zone, floor(zone, use_reserve)).inspect(|_| self.note_use(zone))
            })
        };
        let is_atomic = gfp.contains(Gfp::ATOMIC);
        let found = from_zones(false)
            .or_else(|| self.drain_cpu_pages().then(|| from_zones(false))?)
            .or_else(|| self.with_more_memory(node, want, gfp, || from_zones(false)))
            .or_else(|| is_atomic.then(|| from_zones(true))?);
        found.ok_or_else(|| {
            let mut zones = self.zones_for(node, gfp);
            let could = zones.any(|zone| zone.could_serve(want, floor(zone, is_atomic)));
            if could { Miss::Shortage } else { Miss::TooLarge }
        })
    }

    /// Frees a block. `cache` is whose slab it was.
    #[doc(alias = "__free_pages")]
    #[inline(always)]
    pub(crate) fn give_block(&self, block: Page, cache: Option<&KmemCache>) {
        self.event(Event::PagesReturned { order: block.order(), node: block.node(), cache });
        let irq = self.enter_critical();
        if !self.give_cached(&irq, block) {
            self.give_uncached(&irq, block);
        }
    }

    #[inline(never)]
    fn give_uncached(&self, irq: &IrqGuard<'_, P>, block: Page) {
        if let Some(zone) = self.zone_of(block) {
            self.lock_zone(zone, irq).give(block);
        }
    }

    /// Adds `KERNEL` or `ATOMIC` to a request that has no flags of its own, as the context allows.
    #[inline]
    pub(crate) fn resolve_context(&self, gfp: Gfp) -> Gfp {
        if !gfp.contains(Gfp::BY_CONTEXT) {
            gfp
        } else if self.platform.context() == Context::Task {
            gfp | Gfp::KERNEL
        } else {
            gfp | Gfp::ATOMIC
        }
    }
}
