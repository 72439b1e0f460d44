//! The order in which nodes and zones are tried.

use core::ptr::NonNull;
use core::slice;

use super::{Role, Zone};
use crate::error::Miss;
use crate::platform::IrqGuard;
use crate::{Gfp, Heap, Hooks, NodeId, Order, Platform, ZoneKind};

/// For each node, every node in the order that it falls back on them.
pub(super) type NodeOrder = [[NodeId; NodeId::LIMIT]; NodeId::LIMIT];

static_assertions::const_assert!(size_of::<NodeOrder>() <= 1 << 12);

/// Ties go round from `from` upwards, so that not every node falls back on the same one.
fn rank(from: NodeId, to: NodeId, distance: u8) -> (bool, u8, bool, NodeId) {
    (to != from, distance, to < from, to)
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// The zones that may serve a request, best first: by distance, then sparing the scarcer kinds.
    #[doc(alias = "zonelist")]
    pub(crate) fn zones_for(&self, node: NodeId, gfp: Gfp) -> impl Iterator<Item = &Zone> {
        let nodes = if gfp.contains(Gfp::THISNODE) { 1 } else { NodeId::LIMIT };
        self.nodes_by_distance(node)
            .take(nodes)
            .flat_map(move |node| self.zones_on(node, gfp.zone()).rev())
    }

    /// `from`, then the other nodes, nearest first.
    pub(crate) fn nodes_by_distance(&self, from: NodeId) -> impl Iterator<Item = NodeId> {
        // SAFETY: the table is written before it is published, and its page is never freed.
        let table = self.pages.node_order.get().map(|table| unsafe { table.as_ref() });
        let mut last = from;
        (0..self.platform.nodes()).map(move |place| {
            last = match table {
                _ if place == 0 => from,
                Some(table) => table[from.index()][place],
                None => self.next_nearest(from, last),
            };
            last
        })
    }

    #[doc(alias = "find_next_best_node")]
    #[cold]
    fn next_nearest(&self, from: NodeId, last: NodeId) -> NodeId {
        let rank = |to| rank(from, to, self.platform.distance(from, to));
        let last_rank = rank(last);
        let farther = NodeId::all(self.platform.nodes()).map(rank).filter(|&next| next > last_rank);
        farther.min().map_or(last, |(.., node)| node)
    }

    /// Sorts the nodes once and for all. Two nodes are not worth a page.
    #[doc(alias = "build_zonelists")]
    pub(crate) fn make_node_order(&self) -> Result<(), Miss> {
        let nodes = self.platform.nodes();
        if nodes <= 2 || self.pages.node_order.get().is_some() {
            return Ok(());
        }
        let page = self.take_block(Order::ZERO, Gfp::NOWAIT, None, None)?;
        page.set_role(Role::Metadata);
        let table: NonNull<NodeOrder> = page.address().cast();
        // SAFETY: the page is new and large enough, and zeros are node 0.
        let rows = unsafe {
            table.write_bytes(0, 1);
            slice::from_raw_parts_mut(table.cast::<[NodeId; NodeId::LIMIT]>().as_ptr(), nodes)
        };
        for (from, row) in NodeId::all(nodes).zip(rows) {
            let distances = NodeId::all(nodes).map(|to| self.platform.distance(from, to));
            // Each node's place is the number of nodes that rank before it.
            let mut ranks = [rank(from, from, 0); NodeId::LIMIT];
            NodeId::all(nodes)
                .zip(distances)
                .for_each(|(to, far)| ranks[to.index()] = rank(from, to, far));
            for to in NodeId::all(nodes) {
                row[ranks[..nodes].iter().filter(|&&other| other < ranks[to.index()]).count()] = to;
            }
        }
        self.pages.node_order.set(Some(table));
        Ok(())
    }

    #[inline]
    pub(crate) fn has_memory(&self, node: NodeId) -> bool {
        self.zones_on(node, ZoneKind::Normal).next().is_some()
    }

    /// The node with memory that is nearest to this CPU.
    #[doc(alias = "numa_mem_id")]
    #[inline]
    pub(crate) fn home_node(&self, irq: &IrqGuard<'_, P>) -> NodeId {
        if self.platform.nodes() == 1 {
            NodeId::new(0)
        } else {
            self.nearest_with_memory(irq.node())
        }
    }

    #[inline(never)]
    fn nearest_with_memory(&self, node: NodeId) -> NodeId {
        self.nodes_by_distance(node).find(|&node| self.has_memory(node)).unwrap_or(node)
    }
}
