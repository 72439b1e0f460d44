//! The order in which nodes are tried.

#![forbid(unsafe_code)]

use super::{PageEnv, Pages, TablePage};
use crate::error::PageError;
use crate::platform::IrqGuard;
use crate::{Gfp, NodeId, Order, Platform};

/// For each node, the numbers of all nodes in the order that it falls back on them.
pub(super) type NodeOrder = [[u8; NodeId::LIMIT]; NodeId::LIMIT];

impl<E: PageEnv> Pages<'_, E> {
    /// The node with memory that is nearest to this CPU.
    #[doc(alias = "numa_mem_id")]
    pub fn home_node(self, irq: &IrqGuard<'_, impl Platform>) -> NodeId {
        if self.env.platform().nodes() == 1 {
            return NodeId::new(0);
        }
        let own = irq.node();
        self.nodes_by_distance(own).find(|&node| self.has_memory(node)).unwrap_or(own)
    }

    /// `from`, then the other nodes, nearest first.
    pub(super) fn nodes_by_distance(self, from: NodeId) -> impl Iterator<Item = NodeId> {
        let mut node = from;
        (0..self.env.platform().nodes()).map(move |place| {
            if place > 0 && self.env.platform().nodes() > 1 {
                node = match self.state().node_order.get() {
                    Some(table) => NodeId::new(table[from.index()][place].into()),
                    None => self.next_nearest(from, node),
                };
            }
            node
        })
    }

    /// Ties go round from `from` upwards, so that not every node falls back on the same one.
    #[doc(alias = "find_next_best_node")]
    #[cold]
    fn next_nearest(self, from: NodeId, last: NodeId) -> NodeId {
        let platform = self.env.platform();
        let rank = |to| (to != from, platform.distance(from, to), to < from, to);
        let last_rank = rank(last);
        let farther = NodeId::all(platform.nodes()).map(rank).filter(|&next| next > last_rank);
        farther.min().map_or(last, |(.., node)| node)
    }

    /// Sorts the nodes once and for all. Two nodes are not worth a page.
    #[doc(alias = "build_zonelists")]
    pub(super) fn sort_nodes(self) -> Result<(), PageError> {
        let nodes = self.env.platform().nodes();
        if nodes <= 2 || self.state().node_order.get().is_some() {
            return Ok(());
        }
        let page = TablePage::<NodeOrder>::take(self, Gfp::NOWAIT)?;
        self.env.block_taken(Order::ZERO, page.page().node());
        let table = page.zeroed();
        for (from, row) in NodeId::all(nodes).zip(&mut *table) {
            for (entry, node) in row.iter_mut().zip(self.nodes_by_distance(from)) {
                *entry = node.index() as u8;
            }
        }
        self.state().node_order.set(Some(table));
        Ok(())
    }
}
