//! The invariants of a whole heap.
//!
//! The heap is read twice: once by address, block by block, and once by following every list. Each
//! reading adds up a fingerprint of the blocks that it met in each role. If the two agree, every
//! block is on exactly the list that its descriptor names, and no memory was needed to find out.

#![forbid(unsafe_code)]

use core::fmt;

use super::{CpuView, NodeView, SlabView};
use crate::cache::{Caches, route};
use crate::page::{Page, Pages, Role, free_buddy};
use crate::platform::Env;
use crate::random::mix;
use crate::slab::count::slabs_on;
use crate::slab::{Object, Owned, Slab};
use crate::{CacheView, Config, Heap, Order, Platform};

/// An invariant that [`Heap::check`] found broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Violation {
    /// The rule that does not hold.
    pub rule: &'static str,
    /// The block or object that breaks it, if a single one does.
    pub address: Option<usize>,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "broken heap invariant: {}", self.rule)?;
        self.address.map_or(Ok(()), |address| write!(f, " (at {address:#x})"))
    }
}

impl core::error::Error for Violation {}

type Checked = Result<(), Violation>;

fn require(holds: bool, rule: &'static str) -> Checked {
    if holds { Ok(()) } else { Err(Violation { rule, address: None }) }
}

fn require_at(address: usize, holds: bool, rule: &'static str) -> Checked {
    require(holds, rule).map_err(|violation| Violation { address: Some(address), ..violation })
}

fn require_of(block: Page, holds: bool, rule: &'static str) -> Checked {
    require_at(block.address().addr().get(), holds, rule)
}

/// A sum that does not depend on order, and all but surely differs between two multisets.
#[derive(Default, PartialEq)]
struct Fingerprint {
    blocks: u64,
    /// Of slabs, by cache, node and order alone, as their nodes count them.
    slabs: u64,
    pages: usize,
}

impl Fingerprint {
    fn add_block(&mut self, block: Page, role: Role) {
        self.blocks =
            self.blocks.wrapping_add(mix(block.address().addr().get() as u64 + role as u64));
    }

    fn add_slabs(&mut self, cache: usize, node: usize, small: bool, count: usize) {
        let kind = mix(mix(cache as u64) + 2 * node as u64 + u64::from(small));
        self.slabs = self.slabs.wrapping_add(kind.wrapping_mul(count as u64));
    }
}

impl<P: Platform, C: Config> Heap<P, C> {
    /// Checks that each page is in one place, each object is live or on exactly one list, all counts
    /// agree, and free buddies are merged. It is meaningful only while nothing else uses the heap.
    ///
    /// ```
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    /// heap.kmalloc(100, slub::Gfp::KERNEL)?;
    /// heap.check()?;
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    pub fn check(&self) -> Result<(), Violation> {
        let (mut by_address, mut by_list) = (Fingerprint::default(), Fingerprint::default());
        self.check_blocks(&mut by_address)?;
        self.check_page_lists(&mut by_list)?;
        for cache in self.caches() {
            for cpu in cache.cpus() {
                cache.check_cpu(cpu, &mut by_list)?;
                route::broken_rule(cpu.cache, cpu.id)
                    .map_or(Ok(()), |rule| require(false, rule))?;
            }
            cache.nodes().try_for_each(|node| cache.check_node(node, &mut by_list))?;
            cache.check_sheaves()?;
        }
        require(by_address.pages == by_list.pages, "the blocks add up to the zones' totals")?;
        require(
            by_address.blocks == by_list.blocks,
            "each block is on exactly the list that its state calls for",
        )?;
        require(by_address.slabs == by_list.slabs, "each node counts exactly its cache's slabs")
    }

    fn check_blocks(&self, seen: &mut Fingerprint) -> Checked {
        let mut last_cache: Option<CacheView<'_, P, C>> = None;
        // Where the last block ends, if it is one that a run can go on from.
        let mut run_end = None;
        let regions = Pages::of(self).regions();
        seen.pages += regions.map(|it| it.undescribed().len() >> P::PAGE_SHIFT).sum::<usize>();
        for (address, block) in Pages::of(self).blocks() {
            let (role, region) = (block.role(), Pages::of(self).region_at(address));
            let here = |holds, rule| require_at(address, holds, rule);
            here(role != Role::Interior, "every page is in a block")?;
            let bytes = Self::block_bytes(block.order());
            let last = address + (bytes - 1);
            here(
                block.start() == address && region.is_none_or(|region| block.node() == region.node),
                "a block knows its address and node",
            )?;
            here(
                address % bytes == 0 && region.is_none_or(|region| last < region.addresses().end),
                "a block is aligned, and in its region",
            )?;
            here(
                region.is_some()
                    || [address, last].iter().all(|&at| Pages::of(self).page_at(at) == Some(block)),
                "the kernel finds each of its blocks' tags",
            )?;
            seen.pages += if region.is_some() { block.order().pages() } else { 0 };

            let is_slab =
                matches!(role, Role::Slab | Role::NodePartial | Role::NodeFull | Role::Retired);
            here(role != Role::Continued || run_end == Some(address), "a run has no gaps")?;
            run_end =
                (!is_slab && !matches!(role, Role::Free | Role::Cached)).then_some(address + bytes);
            let cache = block.cache();
            here(cache.is_some() == is_slab, "only a slab has a cache")?;
            let agrees = |page: Page| {
                page.is(Role::Interior)
                    && page.cache() == cache
                    && (!is_slab || page.first.get() == Some(block))
            };
            here(
                Pages::of(self).descriptors(block).skip(1).all(agrees),
                "blocks do not overlap, and a slab's pages lead to it",
            )?;
            here(
                role != Role::Free
                    || region
                        .and_then(|it| free_buddy(it, address, block.order(), P::PAGE_SHIFT))
                        .is_none(),
                "free buddies are merged",
            )?;

            if let Some(cache) = cache {
                last_cache = last_cache
                    .filter(|last| last.is(cache))
                    .or_else(|| Caches::of(self).find_cache(cache).map(CacheView));
                here(last_cache.is_some(), "a slab's cache exists")?;
                last_cache
                    .iter()
                    .try_for_each(|cache| cache.check_slab_state(Slab(block), seen))?;
            } else if matches!(role, Role::Free | Role::Cached | Role::PerCpu) {
                seen.add_block(block, role);
            }
        }
        Ok(())
    }

    fn check_page_lists(&self, seen: &mut Fingerprint) -> Checked {
        for zone in Pages::of(self).all_zones() {
            let mut free = 0;
            for order in Order::all() {
                let list = Pages::of(self).free_list(zone, order);
                let undescribed = Pages::of(self).undescribed_blocks(zone, order);
                require(list.is_consistent(), "a buddy list's links agree")?;
                for block in list.iter() {
                    let fits = block.order() == order
                        && Pages::of(self)
                            .zone_of(block)
                            .is_some_and(|its| core::ptr::eq(its, zone));
                    require_of(block, fits, "a free block is on the list for its zone and order")?;
                    seen.add_block(block, Role::Free);
                }
                free += (list.len() + undescribed) * order.pages();
            }
            require(free == zone.free.get(), "a zone counts its free pages")?;
            seen.pages += zone.total.get();
        }
        let lists_of = |cpu| Pages::of(self).cpu_lists_of(cpu);
        for lists in self.cpu_ids().filter_map(lists_of) {
            let mut pages = 0;
            for (order, block) in lists.blocks() {
                require_of(
                    block,
                    block.order() == order,
                    "a CPU's free block is on the list for its order",
                )?;
                seen.add_block(block, Role::Cached);
                pages += order.pages();
            }
            require(pages == lists.pages(), "a CPU counts its free pages")?;
        }
        let chunks = Pages::of(self).chunks();
        require(chunks.is_consistent(), "the per-CPU chunks' links agree")?;
        chunks.iter().for_each(|chunk| seen.add_block(chunk, Role::PerCpu));
        for retired in self.retired_slabs() {
            require(retired.is_consistent(), "the retired slabs' links agree")?;
            retired.iter().for_each(|slab| seen.add_block(slab, Role::Retired));
        }
        Ok(())
    }
}

impl<P: Platform, C: Config> CacheView<'_, P, C> {
    /// The length and last object of a free list, if it ends properly and stays in its slab.
    fn measure(&self, slab: Slab, head: Option<Object>) -> Option<(usize, Option<Object>)> {
        let (len, last) = slab
            .follow_with_care(self.ctx(), head)
            .fold((0, None), |(len, _), object| (len + 1, Some(object)));
        last.map_or(head, |last| self.ctx().next(last)).is_none().then_some((len, last))
    }

    fn check_slab_state(&self, slab: Slab, seen: &mut Fingerprint) -> Checked {
        let (block, state, role) = (slab.0, slab.state(), slab.0.role());
        let small = block.order() != self.layout.order;
        require_of(
            block,
            !small || block.order() == self.layout.min_order,
            "a slab has one of its cache's two orders",
        )?;
        seen.add_slabs(
            core::ptr::from_ref(self.ctx().record).addr(),
            block.node().index(),
            small,
            1,
        );
        if role == Role::Retired {
            seen.add_block(block, role);
            return Ok(());
        }
        let Some((free, _)) = self.measure(slab, state.free) else {
            return require_of(block, false, "a slab's free list ends, and stays in the slab");
        };
        let counts_agree = state.objects() == slab.capacity(&self.layout)
            && state.inuse() + free == state.objects();
        require_of(block, counts_agree, "a slab's counts match its free list")?;
        // Only full and fenced slabs are on no list.
        if role != Role::Slab || free > 0 || state.is_frozen() && !self.is_debug() {
            seen.add_block(block, role);
        }
        Ok(())
    }

    fn check_listed(
        &self,
        SlabView { slab, .. }: SlabView<'_, P, C>,
        role: Role,
        frozen: bool,
        seen: &mut Fingerprint,
    ) -> Checked {
        require_of(
            slab.0,
            slab.0.cache().is_some_and(|cache| self.is(cache)),
            "a listed slab is its cache's",
        )?;
        require_of(
            slab.0,
            slab.state().is_frozen() == frozen,
            "a slab is frozen exactly when it is a CPU's",
        )?;
        seen.add_block(slab.0, role);
        Ok(())
    }

    fn check_cpu(&self, cpu: CpuView<'_, P, C>, seen: &mut Fingerprint) -> Checked {
        let stock = cpu.stock();
        let counts = stock.partial.is_none_or(|partial| partial.iter().count() == partial.len());
        require(counts, "a CPU counts its partial slabs")?;
        cpu.partial().try_for_each(|slab| self.check_listed(slab, Role::Slab, false, seen))?;
        let Some(view @ SlabView { slab, .. }) = cpu.slab() else {
            return require(stock.free.is_none(), "a CPU without a slab has no free list");
        };
        self.check_listed(view, Role::Slab, true, seen)?;
        // Two lists that share an object share everything behind it, and so their last.
        let lists = self.measure(slab, stock.free).zip(self.measure(slab, slab.state().free));
        let apart = lists.is_some_and(|((_, ours), (_, slabs))| ours.is_none() || ours != slabs);
        require_of(
            slab.0,
            apart,
            "a CPU's free list ends, stays in its slab, and shares nothing with the slab's",
        )
    }

    fn check_node(&self, node: NodeView<'_, P, C>, seen: &mut Fingerprint) -> Checked {
        let [partial, full] = [Role::NodePartial, Role::NodeFull].map(|role| node.snapshot(role));
        require(
            partial.is_consistent() && full.is_consistent_when_packed(),
            "a node's links agree",
        )?;
        require(partial.len() == node.node.nr_partial.get(), "a node counts its partial slabs")?;
        for (slab, role) in node
            .partial()
            .map(|slab| (slab, Role::NodePartial))
            .chain(node.full().map(|slab| (slab, Role::NodeFull)))
        {
            require_of(slab.slab.0, slab.node() == node.id(), "a listed slab is on its node")?;
            // A repair can empty a partial slab's free list.
            let as_listed = (slab.inuse() == slab.objects()) == (role == Role::NodeFull)
                || self.is_debug() && role == Role::NodePartial;
            require_of(
                slab.slab.0,
                as_listed,
                "a partial slab has a free object, and a full one has none",
            )?;
            self.check_listed(slab, role, false, seen)?;
        }
        let (cache, small) =
            (core::ptr::from_ref(self.ctx().record).addr(), node.node.nr_small.get());
        seen.add_slabs(cache, node.id().index(), true, small);
        seen.add_slabs(
            cache,
            node.id().index(),
            false,
            slabs_on(self.ctx(), node.id()).wrapping_sub(small),
        );
        Ok(())
    }

    fn check_sheaves(&self) -> Checked {
        let check = |address| {
            let is_unlisted = self.slab_at(address).is_some_and(|view| {
                let index = view.slab.index_of(&self.layout, address);
                index.is_some_and(|index| self.list_with(view, index).is_none())
            });
            let holds = is_unlisted && self.count_in_sheaves(|&other| other == address) == 1;
            require_at(address, holds, "a sheaf holds its cache's objects, which are nowhere else")
        };
        self.cpus().flat_map(CpuView::in_sheaves).try_for_each(check)?;
        self.nodes().try_for_each(|node| {
            node.barn().try_for_each(|sheaf| sheaf.objects().try_for_each(check))
        })
    }
}
