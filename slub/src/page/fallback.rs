//! The order in which nodes and zones are tried.

#![forbid(unsafe_code)]

use super::{PageEnv, PageSource, Pages, TablePage, Zone};
use crate::error::PageError;
use crate::{Gfp, NodeId, Order, Platform};

/// For each node, every node in the order that it falls back on them.
pub(super) type NodeOrder = [[NodeId; NodeId::LIMIT]; NodeId::LIMIT];

/// Ties go round from `from` upwards, so that not every node falls back on the same one.
fn rank(from: NodeId, to: NodeId, distance: u8) -> (bool, u8, bool, NodeId) {
    (to != from, distance, to < from, to)
}

impl<E: PageEnv> Pages<'_, E> {
    /// The zones that may serve a request, best first: by distance, then sparing the scarcer kinds.
    #[doc(alias = "zonelist")]
    pub fn zones_for(self, node: NodeId, gfp: Gfp) -> impl Iterator<Item = &'static Zone> {
        let nodes = if gfp.contains(Gfp::THISNODE) { 1 } else { NodeId::LIMIT };
        self.fallback_order(node)
            .take(nodes)
            .flat_map(move |node| self.zones_on(node, gfp.zone()).rev())
    }

    /// `from`, then the other nodes, nearest first.
    pub(super) fn fallback_order(self, from: NodeId) -> impl Iterator<Item = NodeId> {
        let table = self.state().node_order.get();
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
    pub fn make_node_order(self) -> Result<(), PageError> {
        let nodes = self.env.platform().nodes();
        if nodes <= 2 || self.state().node_order.get().is_some() {
            return Ok(());
        }
        if self.env.fail_block(Order::ZERO) {
            return Err(PageError::Injected);
        }
        let page = TablePage::<NodeOrder>::take(self, Gfp::NOWAIT)?;
        self.env.block_taken(Order::ZERO, page.page().node());
        let table = page.fill(const { [[NodeId::new(0); NodeId::LIMIT]; NodeId::LIMIT] });
        for (from, row) in NodeId::all(nodes).zip(&mut *table) {
            let mut distances = [0; NodeId::LIMIT];
            for to in NodeId::all(nodes) {
                distances[to.index()] = self.env.platform().distance(from, to);
            }
            // Each node's place is the number of nodes that rank before it. A sort would be more code.
            let rank = |to: NodeId| rank(from, to, distances[to.index()]);
            for to in NodeId::all(nodes) {
                row[NodeId::all(nodes).filter(|&other| rank(other) < rank(to)).count()] = to;
            }
        }
        self.state().node_order.set(Some(table));
        Ok(())
    }
}
