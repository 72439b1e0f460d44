//! Pages: per-CPU lists in front of a buddy allocator for each zone of each node. Or else
//! a kernel's own page allocator stands in for all of that: see `foreign.rs`.

mod add;
mod backing;
mod buddy;
mod cpu_lists;
mod descriptor;
mod extend;
mod fallback;
mod foreign;
mod free_runs;
mod list;
mod memory;
mod more_memory;
mod per_cpu;
mod region_map;
mod regions;
mod release;
mod run;
mod search;
mod source;
mod undescribed;
mod zone;

use core::iter;
use core::ptr::NonNull;

use buddy::Buddy;
pub(crate) use buddy::free_buddy;
pub(crate) use cpu_lists::CpuPages;
pub(crate) use descriptor::{Descriptor, Page, Role};
use fallback::NodeOrder;
use foreign::Pool;
pub(crate) use list::{ListSnapshot, PackedList, PageList, PageStack};
pub(crate) use memory::TablePage;
use per_cpu::CpuData;
pub(crate) use region_map::{RegionRef, blocks_of, first_order};
use regions::Regions;
pub(crate) use run::Run;
pub use source::FrameSource;
pub(crate) use source::PageSource;
pub(crate) use zone::Zone;
use zone::{GROUP_NODES, ZoneGroup, ZoneGroups};

use crate::error::PageError;
use crate::platform::{Env, Lock, PerCpu};
use crate::sync::{Byte, HalfWord, Link};
use crate::{Gfp, NodeId, Order, Platform};

/// What the page allocator needs of its environment.
pub(crate) trait PageEnv: Env {
    /// The bytes of a slot of per-CPU data: a multiple of 128, and at least that.
    const SLOT_BYTES: usize;

    fn page_allocator(&self) -> &PageAllocator;

    /// Whether to fail a request. This and the next two are not called for slabs, whose caches
    /// tell the hooks themselves.
    fn fail_block(&self, order: Order) -> bool;
    fn block_taken(&self, order: Order, node: NodeId);
    fn block_returned(&self, order: Order, node: NodeId);
    /// Tells the hooks of one taking of a zone's lock, before or after it.
    fn note_zone_lock(&self);

    /// Frees what has waited for a grace period long enough, and says whether anything was waiting.
    fn free_deferred(&self) -> bool {
        false
    }
}

/// The page allocator's state.
pub(crate) struct PageAllocator {
    regions: Regions,
    zones: Link<&'static ZoneGroups>,
    /// Both are absent until [`Pages::start`].
    cpu_data: Link<PerCpu<CpuData>>,
    node_order: Link<&'static NodeOrder>,
    /// The chunks of per-CPU data. Those with a free slot come first.
    chunks: Lock<PageList>,
    /// Not zero once a region continues another, so that a free block may lie across a seam.
    has_seams: Byte,
    /// When the zones were last searched for pages to release, or zero if they keep none.
    last_look: HalfWord,
    /// Held while a region is added, or the pools are.
    adding: Lock<()>,
    /// With a kernel's pages, each node's descriptors for them.
    pools: Link<NonNull<Pool>>,
}

/// The page allocator in its environment. Every step of this layer is a method of this.
pub(crate) struct Pages<'a, E> {
    env: &'a E,
}

crate::macros::impl_copy!([E] Pages<'_, E>);

impl PageAllocator {
    pub const fn new<E: Env>() -> Self {
        Self {
            regions: Regions::new::<E>(),
            zones: Link::none(),
            cpu_data: Link::none(),
            chunks: Lock::new(PageList::new()),
            node_order: Link::none(),
            has_seams: Byte::new(0),
            last_look: HalfWord::new(0),
            adding: Lock::new(()),
            pools: Link::none(),
        }
    }
}

/// A request for contiguous pages. Both numbers are in pages, and their bytes fit in an `isize`.
#[derive(Clone, Copy)]
pub(crate) struct PageLayout {
    pub pages: usize,
    pub align: usize,
}

impl PageLayout {
    #[inline]
    pub fn block(order: Order) -> Self {
        Self { pages: order.pages(), align: order.pages() }
    }

    pub fn run(pages: usize) -> Self {
        Self { pages, align: 1 }
    }
}

impl<'a, E: PageEnv> Pages<'a, E> {
    /// Whether the zones count which of their free pages are backed.
    const RELEASES: bool = E::Platform::RELEASES_PAGES && !E::TINY;

    pub fn of(env: &'a E) -> Self {
        Self { env }
    }

    fn state(self) -> &'a PageAllocator {
        self.env.page_allocator()
    }

    /// Lowest first.
    pub fn regions(self) -> impl Iterator<Item = RegionRef> + use<E> {
        self.state().regions.iter()
    }

    /// The region that has `address`.
    pub fn region_at(self, address: usize) -> Option<RegionRef> {
        self.state().regions.find::<E>(address)
    }

    /// Whether any region continues another.
    pub fn has_seams(self) -> bool {
        self.state().has_seams.get() != 0
    }

    /// Every block that has descriptors, with its address. A page that is in no block counts as one.
    pub fn blocks(self) -> impl Iterator<Item = (usize, Page)> + use<E> {
        let in_regions = self.state().regions.iter().flat_map(|region| {
            let mut next = region.addresses().start;
            iter::from_fn(move || {
                let (address, page) = (next, region.page_at(next, E::PAGE_SHIFT)?);
                let order = if page.is(Role::Interior) { Order::ZERO } else { page.order() };
                next += E::block_bytes(order);
                Some((address, page))
            })
        });
        in_regions.chain(self.foreign_blocks().map(|block| (block.start(), block)))
    }

    /// Takes a block for anything but a slab, without waiting.
    pub fn take_block(
        self,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Page, PageError> {
        if self.env.fail_block(order) {
            return Err(PageError::Injected);
        }
        self.take(order, gfp, node).inspect(|block| self.env.block_taken(order, block.node()))
    }

    /// Frees what [`take_block`](Self::take_block) gave.
    pub fn give_block(self, block: Page) {
        self.env.block_returned(block.order(), block.node());
        self.give(block);
    }

    #[inline(never)]
    fn take_uncached(
        self,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Page, PageError> {
        if let Some(block) = if E::TINY { None } else { self.take_restocked(order, gfp, node) } {
            return Ok(block);
        }
        let (mut search, want) = (self.search(gfp, node), PageLayout::block(order));
        let take =
            move |zone: &Zone, floor| self.lock_zone(zone, &self.mask_to_lock()).take(order, floor);
        search.find(want, take).ok_or_else(|| search.failure(want))
    }

    #[cfg_attr(not(slub_compact), inline(never))]
    fn give_slowly(self, block: Page) {
        if !self.give_and_trim(block) {
            self.give_uncached(block);
        }
    }

    #[inline(never)]
    fn give_uncached(self, block: Page) {
        if let Some(kernel) = self.env.platform().kernel_pages() {
            self.give_foreign(kernel, block);
        } else if let Some(zone) = self.zone_of(block) {
            self.lock_zone(zone, &self.mask_to_lock()).give(block);
        }
    }
}

#[cfg(test)]
mod tests;
