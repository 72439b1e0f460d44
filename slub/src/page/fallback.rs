//! The order in which nodes and zones are tried.

use core::ptr::NonNull;
use core::slice;

use super::{PageEnv, PageSource, Pages, Role, Zone};
use crate::error::Miss;
use crate::{Gfp, NodeId, Order, Platform};

/// For each node, every node in the order that it falls back on them.
pub(super) type NodeOrder = [[NodeId; NodeId::LIMIT]; NodeId::LIMIT];

static_assertions::const_assert!(size_of::<NodeOrder>() <= 1 << 12);

/// Ties go round from `from` upwards, so that not every node falls back on the same one.
fn rank(from: NodeId, to: NodeId, distance: u8) -> (bool, u8, bool, NodeId) {
    (to != from, distance, to < from, to)
}

impl<'a, E: PageEnv> Pages<'a, E> {
    /// The zones that may serve a request, best first: by distance, then sparing the scarcer kinds.
    #[doc(alias = "zonelist")]
    pub fn zones_for(self, node: NodeId, gfp: Gfp) -> impl Iterator<Item = &'a Zone> {
        let nodes = if gfp.contains(Gfp::THISNODE) { 1 } else { NodeId::LIMIT };
        self.fallback_order(node)
            .take(nodes)
            .flat_map(move |node| self.zones_on(node, gfp.zone()).rev())
    }

    /// `from`, then the other nodes, nearest first.
    pub(super) fn fallback_order(self, from: NodeId) -> impl Iterator<Item = NodeId> {
        // SAFETY: the table is written before it is published, and its page is never freed.
        let table = self.state().node_order.get().map(|table| unsafe { table.as_ref() });
        let mut last = from;
        (0..self.env.platform().nodes()).map(move |place| {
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
    fn next_nearest(self, from: NodeId, last: NodeId) -> NodeId {
        let rank = |to| rank(from, to, self.env.platform().distance(from, to));
        let last_rank = rank(last);
        let farther =
            NodeId::all(self.env.platform().nodes()).map(rank).filter(|&next| next > last_rank);
        farther.min().map_or(last, |(.., node)| node)
    }

    #[inline(never)]
    pub(super) fn nearest_with_memory(self, node: NodeId) -> NodeId {
        self.fallback_order(node).find(|&node| self.has_memory(node)).unwrap_or(node)
    }

    /// Sorts the nodes once and for all. Two nodes are not worth a page.
    #[doc(alias = "build_zonelists")]
    pub fn make_node_order(self) -> Result<(), Miss> {
        let nodes = self.env.platform().nodes();
        if nodes <= 2 || self.state().node_order.get().is_some() {
            return Ok(());
        }
        let page = self.take_block(Order::ZERO, Gfp::NOWAIT, None)?;
        page.set_role(Role::Metadata);
        let table: NonNull<NodeOrder> = page.address().cast();
        // SAFETY: the page is new and large enough, and zeros are node 0.
        let rows = unsafe {
            table.write_bytes(0, 1);
            slice::from_raw_parts_mut(table.cast::<[NodeId; NodeId::LIMIT]>().as_ptr(), nodes)
        };
        for (from, row) in NodeId::all(nodes).zip(rows) {
            let distances = NodeId::all(nodes).map(|to| self.env.platform().distance(from, to));
            // Each node's place is the number of nodes that rank before it.
            let mut ranks = [rank(from, from, 0); NodeId::LIMIT];
            NodeId::all(nodes)
                .zip(distances)
                .for_each(|(to, far)| ranks[to.index()] = rank(from, to, far));
            for to in NodeId::all(nodes) {
                row[ranks[..nodes].iter().filter(|&&other| other < ranks[to.index()]).count()] = to;
            }
        }
        self.state().node_order.set(Some(table));
        Ok(())
    }
}
