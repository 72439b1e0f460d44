//! The memory of one kind on one node, and the order in which zones are tried.

use core::iter;
use core::ptr::NonNull;

use crossbeam_utils::CachePadded;

use super::{Buddy, Page, Role};
use crate::platform::Pinned;
use crate::sync::{Guard, Lock, Word};
use crate::{Gfp, Heap, Hooks, NodeId, Order, Platform, ZoneKind};

/// A zone lives in front of the first region that it is given. The counts are in pages, and change
/// only under the lock.
pub(crate) struct Zone {
    pub buddy: CachePadded<Lock<Buddy>>,
    pub node: NodeId,
    pub kind: ZoneKind,
    /// In all its regions.
    pub spanned: Word,
    /// The buddy allocator's, plus what is on loan from frame sources.
    pub total: Word,
    /// On the buddy lists.
    pub free: Word,
    /// Left free for [`Gfp::ATOMIC`].
    #[doc(alias = "watermark")]
    pub reserve: Word,
}

impl Zone {
    pub(super) fn new(node: NodeId, kind: ZoneKind) -> Self {
        let [spanned, total, free, reserve] = Default::default();
        Self {
            buddy: CachePadded::new(Lock::new(Buddy::new())),
            node,
            kind,
            spanned,
            total,
            free,
            reserve,
        }
    }

    /// Whether a request may be served from here. One that names no node takes any.
    #[inline(always)]
    pub(super) fn suits(&self, gfp: Gfp, node: Option<NodeId>) -> bool {
        node.is_none_or(|node| node == self.node)
            && (!gfp.intersects(Gfp::ZONES) || self.kind <= gfp.zone())
    }

    #[inline(always)]
    pub(super) fn has(&self, block: Page) -> bool {
        (block.node(), block.zone()) == (self.node, self.kind as u8)
    }
}

/// A zone with its lock held.
pub(super) struct LockedZone<'a, P, H> {
    heap: &'a Heap<P, H>,
    zone: &'a Zone,
    buddy: Guard<'a, Buddy>,
}

impl<P: Platform, H: Hooks> LockedZone<'_, P, H> {
    /// Takes a block, if that leaves `floor` pages free.
    #[inline]
    pub fn take(&mut self, order: Order, floor: usize) -> Option<Page> {
        let left = self.zone.free.get().checked_sub(order.pages()).filter(|&left| left >= floor);
        if let Some(left) = left
            && let Some(block) = self.buddy.take(order, &self.heap.pages.regions, P::PAGE_SHIFT)
        {
            self.zone.free.set(left);
            return Some(block);
        }
        self.borrow(order)
    }

    /// Takes up to `most` adjacent blocks: those that as many calls of [`take`](Self::take) would
    /// split from one free block, without listing each half only to take it again.
    #[inline]
    pub fn take_run(
        &mut self,
        order: Order,
        most: usize,
        floor: usize,
    ) -> Option<impl DoubleEndedIterator<Item = Page> + use<P, H>> {
        let spare = self.zone.free.get().saturating_sub(floor) >> order.get();
        let largest = Order(order.0 + most.min(spare).max(1).ilog2() as u8);
        let whole = self.buddy.smallest(order).map_or(order, |found| found.min(largest));
        Some(self.take(whole, floor)?.split(order, P::PAGE_SHIFT))
    }

    /// Takes a block from a frame source.
    #[cold]
    fn borrow(&mut self, order: Order) -> Option<Page> {
        let regions = self.heap.pages.regions.iter();
        let block = regions
            .filter(|region| (region.node, region.zone) == (self.zone.node, self.zone.kind))
            .find_map(|region| {
                let address = region.source?.alloc(order)?.addr().get();
                self.heap.pages.regions.find(address)?.start_block(address, order, P::PAGE_SHIFT)
            })?;
        block.set_role(Role::Pages);
        self.zone.total.add_unlocked(order.pages() as isize);
        Some(block)
    }

    /// Frees a block of this zone.
    #[inline]
    pub fn give(&mut self, block: Page) {
        let (address, order) = (block.address(), block.order());
        let Some(region) = self.heap.pages.regions.find(address.addr().get()) else { return };
        block.set_role(Role::Interior);
        if let Some(source) = region.source {
            // SAFETY: every block of such a region came from its source, with this order.
            unsafe { source.free(address, order) };
            self.zone.total.add_unlocked(-(order.pages() as isize));
        } else {
            self.buddy.give(region, address.addr().get(), order, P::PAGE_SHIFT);
            self.zone.free.add_unlocked(order.pages() as isize);
        }
    }
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    #[inline]
    pub(super) fn lock_zone<'a>(
        &'a self,
        zone: &'a Zone,
        pinned: &'a Pinned<'_, P>,
    ) -> LockedZone<'a, P, H> {
        LockedZone { heap: self, zone, buddy: self.lock(&zone.buddy, pinned, None) }
    }

    #[inline(always)]
    pub(super) fn zone_at(&self, zone: NonNull<Zone>) -> &Zone {
        // SAFETY: pointers to zones come only from this heap's table, and zones are never freed.
        unsafe { zone.as_ref() }
    }

    #[inline]
    pub(crate) fn zone_of(&self, block: Page) -> Option<&Zone> {
        let zone = self.pages.zones[block.node().index()].get(usize::from(block.zone()))?;
        zone.get().map(|zone| self.zone_at(zone))
    }

    /// The zones of `node` up to `highest`, lowest first.
    #[inline]
    pub(crate) fn zones_on(
        &self,
        node: NodeId,
        highest: ZoneKind,
    ) -> impl DoubleEndedIterator<Item = &Zone> {
        let zones = self.pages.zones[node.index()][..=highest as usize].iter();
        zones.filter_map(|zone| zone.get().map(|zone| self.zone_at(zone)))
    }

    /// The zones that may serve a request, best first: by distance, then sparing the scarcer kinds.
    #[doc(alias = "zonelist")]
    pub(crate) fn zones_for(&self, node: NodeId, gfp: Gfp) -> impl Iterator<Item = &Zone> {
        let nodes = if gfp.contains(Gfp::THISNODE) { 1 } else { NodeId::LIMIT };
        self.nodes_by_distance(node)
            .take(nodes)
            .flat_map(move |node| self.zones_on(node, gfp.zone()).rev())
    }

    /// `from`, then the other nodes, nearest first. Ties go round from `from` upwards, so that not
    /// every node falls back on the same one.
    #[doc(alias = "find_next_best_node")]
    pub(crate) fn nodes_by_distance(&self, from: NodeId) -> impl Iterator<Item = NodeId> {
        let rank = move |node: NodeId| {
            (node != from, self.platform.distance(from, node), node < from, node)
        };
        let mut last = None;
        iter::from_fn(move || {
            let after = |last| {
                NodeId::all(self.platform.nodes()).map(rank).filter(|&next| next > rank(last)).min()
            };
            last = Some(last.map_or(Some(from), |last| after(last).map(|(.., node)| node))?);
            last
        })
    }

    #[inline]
    pub(crate) fn has_memory(&self, node: NodeId) -> bool {
        self.zones_on(node, ZoneKind::Normal).next().is_some()
    }

    /// The node with memory that is nearest to this CPU.
    #[doc(alias = "numa_mem_id")]
    #[inline]
    pub(crate) fn home_node(&self, pinned: &Pinned<'_, P>) -> NodeId {
        if self.platform.nodes() == 1 {
            NodeId::new(0)
        } else {
            self.nearest_with_memory(pinned.node())
        }
    }

    #[inline(never)]
    fn nearest_with_memory(&self, node: NodeId) -> NodeId {
        self.nodes_by_distance(node).find(|&node| self.has_memory(node)).unwrap_or(node)
    }
}
