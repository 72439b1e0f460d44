//! The page allocator's counts.

use core::iter;

use crate::page::{Page, Role, Zone};
use crate::{CpuId, Heap, Hooks, NodeId, Order, Platform, ZoneKind};

/// A heap's pages. Those that hold descriptors are in none of the counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryUsage {
    /// All of them. Of a frame source's, only those on loan count.
    pub total: usize,
    /// On the buddy lists.
    pub free: usize,
    /// Free, on a CPU's list.
    pub cached: usize,
    /// The rest: slabs, large allocations, pages and per-CPU data.
    pub used: usize,
}

/// One zone's pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ZoneUsage {
    /// Its node.
    pub node: NodeId,
    /// Its kind.
    pub kind: ZoneKind,
    /// All of them.
    pub total: usize,
    /// On the buddy lists.
    pub free: usize,
    /// How many free ones only [`Gfp::ATOMIC`](crate::Gfp) may take.
    pub reserve: usize,
    /// The free blocks of each order, as in `/proc/buddyinfo`.
    pub free_blocks: [usize; Order::COUNT],
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// How many pages there are, and where.
    ///
    /// ```
    /// use slub::{Gfp, Order};
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// heap.alloc_pages(Order::MAX, Gfp::KERNEL, None)?;
    /// assert_eq!(heap.memory().used, 1024);
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    pub fn memory(&self) -> MemoryUsage {
        let (total, free) =
            self.zones().fold((0, 0), |(total, free), zone| (total + zone.total, free + zone.free));
        let cached = self.cpu_ids().map(|cpu| self.cached_pages(cpu)).sum();
        MemoryUsage { total, free, cached, used: total.saturating_sub(free + cached) }
    }

    /// Each zone, by node and then lowest first.
    pub fn zones(&self) -> impl Iterator<Item = ZoneUsage> {
        self.all_zones().map(|zone| {
            let pinned = self.pin();
            let buddy = zone.buddy.lock(&pinned);
            let mut free_blocks = [0; Order::COUNT];
            Order::all().for_each(|order| free_blocks[order.get()] = buddy.list(order).len());
            let [total, free, reserve] =
                [&zone.total, &zone.free, &zone.reserve].map(|count| count.get());
            ZoneUsage { node: zone.node, kind: zone.kind, total, free, reserve, free_blocks }
        })
    }

    pub(super) fn all_zones(&self) -> impl Iterator<Item = &Zone> {
        NodeId::all(self.platform.nodes()).flat_map(|node| self.zones_on(node, ZoneKind::Normal))
    }

    /// The free pages on the lists of `cpu`.
    ///
    /// # Panics
    /// If there is no such CPU.
    pub fn cached_pages(&self, cpu: CpuId) -> usize {
        self.pages.cpu_lists.get().map_or(0, |lists| self.copy_of(lists, cpu).pages())
    }

    /// Every block of every region, with its address. A page that is in no block counts as one.
    pub(super) fn blocks(&self) -> impl Iterator<Item = (usize, Page)> + use<P, H> {
        self.pages.regions.iter().flat_map(|region| {
            let mut next = region.addresses().start;
            iter::from_fn(move || {
                let (address, page) = (next, region.page_at(next, P::PAGE_SHIFT)?);
                next += Self::block_bytes(if page.is(Role::Interior) {
                    Order::ZERO
                } else {
                    page.order()
                });
                Some((address, page))
            })
        })
    }
}
