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

/// A walk through the zones that may serve a request, best first: by distance, then sparing the
/// scarcer kinds.
#[doc(alias = "zonelist")]
pub(super) struct Zonelist {
    pub from: NodeId,
    nodes: u8,
    kinds: u8,
    /// The node that the walk has come to, its place in the order, and its kinds that are left.
    node: NodeId,
    place: u8,
    left: u8,
}

impl Zonelist {
    #[inline]
    pub fn rewind(&mut self) {
        (self.node, self.place, self.left) = (self.from, 0, self.kinds);
    }

    #[inline]
    pub fn next<E: PageEnv>(&mut self, pages: Pages<'_, E>) -> Option<&'static Zone> {
        loop {
            while self.left > 0 {
                self.left -= 1;
                if let Some(zone) = pages.zone_with(self.node, self.left.into()) {
                    return Some(zone);
                }
            }
            if pages.env.platform().nodes() == 1 || self.place + 1 >= self.nodes {
                return None;
            }
            (self.place, self.left) = (self.place + 1, self.kinds);
            self.node = pages.fallback(self.from, self.place.into(), self.node);
        }
    }
}

impl<E: PageEnv> Pages<'_, E> {
    #[inline]
    pub(super) fn zonelist(self, from: NodeId, gfp: Gfp) -> Zonelist {
        let nodes = if gfp.contains(Gfp::THISNODE) { 1 } else { self.env.platform().nodes() };
        let kinds = gfp.zone() as u8 + 1;
        Zonelist { from, nodes: nodes as u8, kinds, node: from, place: 0, left: kinds }
    }

    /// The zone that a request tries first.
    pub(super) fn best_zone(self, node: NodeId, gfp: Gfp) -> Option<&'static Zone> {
        self.zonelist(node, gfp).next(self)
    }

    /// `from`, then the other nodes, nearest first.
    pub(super) fn fallback_order(self, from: NodeId) -> impl Iterator<Item = NodeId> {
        let mut last = from;
        (0..self.env.platform().nodes()).map(move |place| {
            last = if place == 0 { from } else { self.fallback(from, place, last) };
            last
        })
    }

    /// The node at `place` in the order of `from`, which comes after `last`.
    fn fallback(self, from: NodeId, place: usize, last: NodeId) -> NodeId {
        match self.state().node_order.get() {
            Some(table) => table[from.index()][place],
            None => self.next_nearest(from, last),
        }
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
    #[inline(never)]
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
        let table = page.fill_with(NodeId::new(0));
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
