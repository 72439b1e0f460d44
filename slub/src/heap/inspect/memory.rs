//! The page allocator's counts.

#![forbid(unsafe_code)]

use crate::kmalloc::Kmalloc;
use crate::page::Pages;
use crate::platform::Env;
use crate::{Config, CpuId, Gfp, Heap, NodeId, Order, Platform, ZoneKind};

/// A heap's pages. Those that hold descriptors are in none of the counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryUsage {
    /// All of them.
    pub total: usize,
    /// On the buddy lists.
    pub free: usize,
    /// Free, on a CPU's list.
    pub cached: usize,
    /// The rest: slabs, large allocations, pages and per-CPU data.
    pub used: usize,
    /// The most that were ever in use. It adds up each zone's own peak, and may count pages that
    /// were on other CPUs' lists at the time, so it is exact with one zone and one CPU.
    pub peak: usize,
    /// The most that the global allocator can give this caller at once from the buddy lists: their
    /// longest run, or with [`FrugalBuddy`](crate::FrugalBuddy) their largest block. A caller that may block must
    /// leave each zone its reserve.
    pub largest_free: usize,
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
    /// How many free ones only [`Gfp::ATOMIC`] may take.
    pub reserve: usize,
    /// The free blocks of each order, as in `/proc/buddyinfo`.
    pub free_blocks: [usize; Order::COUNT],
}

impl<P: Platform, C: Config> Heap<P, C> {
    /// How many pages there are, and where. To find the largest free run, it reads about one
    /// descriptor for each such length of memory, with interrupts on.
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
        let usage = self.page_counts();
        let peak =
            Pages::of(self).all_zones().map(|zone| zone.peak.get()).sum::<usize>().max(usage.used);
        MemoryUsage { peak, largest_free: Kmalloc::of(self).largest_free(Gfp::BY_CONTEXT), ..usage }
    }

    /// All but the peak and the largest free run.
    pub(crate) fn page_counts(&self) -> MemoryUsage {
        let (mut total, mut free) = (0, 0);
        for zone in Pages::of(self).all_zones() {
            let irq = self.mask();
            let _lists = zone.lists.lock(&irq);
            (total, free) = (total + zone.total.get(), free + zone.free.get());
        }
        let cached = self.cpu_ids().map(|cpu| self.cached_pages(cpu)).sum();
        let used = total.saturating_sub(free + cached);
        MemoryUsage { total, free, cached, used, ..MemoryUsage::default() }
    }

    /// Each zone, by node and then lowest first.
    pub fn zones(&self) -> impl Iterator<Item = ZoneUsage> {
        Pages::of(self).all_zones().map(|zone| {
            let pages = Pages::of(self);
            let count =
                |order| pages.free_list(zone, order).len() + pages.undescribed_blocks(zone, order);
            let free_blocks = core::array::from_fn(|order| count(Order(order as u8)));
            let [total, free, reserve] =
                [&zone.total, &zone.free, &zone.reserve].map(|count| count.get());
            ZoneUsage { node: zone.node, kind: zone.kind, total, free, reserve, free_blocks }
        })
    }

    /// The free pages on the lists of `cpu`.
    ///
    /// # Panics
    /// If there is no such CPU.
    pub fn cached_pages(&self, cpu: CpuId) -> usize {
        Pages::of(self).cpu_lists_of(cpu).map_or(0, |stock| stock.pages())
    }
}
