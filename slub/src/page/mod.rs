//! Pages: per-CPU lists in front of a buddy allocator for each zone of each node.

mod add;
mod buddy;
mod cpu_lists;
mod descriptor;
mod list;
mod region;
mod zone;

use core::ptr::NonNull;

use buddy::Buddy;
pub(crate) use buddy::free_buddy;
pub(crate) use cpu_lists::CpuPages;
use descriptor::Descriptor;
pub(crate) use descriptor::{Page, Role};
pub(crate) use list::{PageList, PageStack, follow};
pub use region::{FrameSource, Region, ZoneKind};
pub(crate) use region::{RegionRef, Regions};
pub(crate) use zone::Zone;

use crate::error::Miss;
use crate::per_cpu::PerCpu;
use crate::platform::Pinned;
use crate::sync::{Link, Lock};
use crate::{Context, Event, Gfp, Heap, Hooks, KmemCache, NodeId, Order, Platform};

pub(crate) struct PageAllocator {
    pub regions: Regions,
    zones: [[Link<NonNull<Zone>>; ZoneKind::ALL.len()]; NodeId::LIMIT],
    /// Absent until the heap has started.
    pub cpu_lists: Link<PerCpu<CpuPages>>,
    /// Held while a region is added.
    adding: Lock<()>,
}

impl PageAllocator {
    pub const fn new() -> Self {
        Self {
            regions: Regions::new(),
            zones: [const { [const { Link::none() }; ZoneKind::ALL.len()] }; NodeId::LIMIT],
            cpu_lists: Link::none(),
            adding: Lock::new(()),
        }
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

    /// The page that holds `address`, if it is this heap's.
    #[doc(alias = "virt_to_page")]
    #[inline(always)]
    pub(crate) fn page_at(&self, address: usize) -> Option<Page> {
        self.pages.regions.page_at(address, P::PAGE_SHIFT)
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
        if self.hooks.fail_pages(order, cache) {
            return Err(Miss::Injected);
        }
        let cached = self.take_cached(&self.pin(), order, gfp, node);
        let block =
            cached.or_else(|| self.take_uncached(order, gfp, node)).ok_or(Miss::Shortage)?;
        self.hooks.event(Event::PagesTaken { order, node: block.node(), cache });
        Ok(block)
    }

    /// Tries each source of pages, cheapest first.
    #[doc(alias = "get_page_from_freelist")]
    #[inline(never)]
    fn take_uncached(&self, order: Order, gfp: Gfp, node: Option<NodeId>) -> Option<Page> {
        let pinned = self.pin();
        let node = node.filter(|node| node.index() < self.platform.nodes());
        let node = node.unwrap_or_else(|| self.home_node(&pinned));
        let from_zones = |use_reserve: bool| {
            self.zones_for(node, gfp).find_map(|zone| {
                let floor = if use_reserve { 0 } else { zone.reserve.get() };
                self.lock_zone(zone, &pinned).take(order, floor)
            })
        };
        from_zones(false)
            .or_else(|| self.drain_cpu_pages(&pinned).then(|| from_zones(false))?)
            .or_else(|| self.ask_for_memory(node, gfp).then(|| from_zones(false))?)
            .or_else(|| gfp.contains(Gfp::ATOMIC).then(|| from_zones(true))?)
    }

    /// Whether the heap has `pages` pages, used or not, or the platform can bring it up to that.
    pub(crate) fn could_hold(&self, pages: usize) -> bool {
        let zones = self.pages.zones[..self.platform.nodes()].iter().flatten();
        let spanned = || {
            let zones = zones.clone().filter_map(Link::get);
            zones.map(|zone| self.zone_at(zone).spanned.get()).sum::<usize>()
        };
        while spanned() < pages {
            if !self.ask_for_memory(self.home_node(&self.pin()), Gfp::NOWAIT) {
                return false;
            }
        }
        true
    }

    fn ask_for_memory(&self, node: NodeId, gfp: Gfp) -> bool {
        // What the platform finds is unlikely to suit a request for a scarce zone.
        if gfp.intersects(Gfp::ZONES) {
            return false;
        }
        // SAFETY: `Platform` promises that the region meets these terms.
        self.platform
            .more_memory(node)
            .is_some_and(|region| unsafe { self.add_region(region) }.is_ok())
    }

    /// Frees a block. `cache` is whose slab it was.
    #[doc(alias = "__free_pages")]
    #[inline]
    pub(crate) fn give_block(&self, block: Page, cache: Option<&KmemCache>) {
        self.hooks.event(Event::PagesReturned { order: block.order(), node: block.node(), cache });
        let pinned = self.pin();
        if !self.give_cached(&pinned, block) {
            self.give_uncached(&pinned, block);
        }
    }

    #[inline(never)]
    fn give_uncached(&self, pinned: &Pinned<'_, P>, block: Page) {
        if let Some(zone) = self.zone_of(block) {
            self.lock_zone(zone, pinned).give(block);
        }
    }

    /// Settles whether a request without flags of its own may block.
    #[inline]
    pub(crate) fn settle(&self, gfp: Gfp) -> Gfp {
        if !gfp.contains(Gfp::BY_CONTEXT) {
            gfp
        } else if self.platform.context() == Context::Task {
            gfp | Gfp::KERNEL
        } else {
            gfp | Gfp::ATOMIC
        }
    }
}
