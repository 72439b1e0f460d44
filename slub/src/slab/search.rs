//! Where an allocation goes when its CPU has nothing: to a node's partial list, or else for new pages.

#![forbid(unsafe_code)]

use super::{CacheCtx, Request, SlabEnv, count, grow};
use crate::page::Page;
use crate::{Gfp, NodeId, Platform};

/// A place to allocate from.
pub(crate) enum Source {
    /// This node had a partial slab just now.
    Partial(NodeId),
    /// A block for a new slab, which is the taker's.
    New(Page),
}

/// Offers `take` one source after another, best first, until it succeeds or memory runs out.
///
/// Reclaiming sends all stock back to the nodes, so only they need be tried again after it.
#[doc(alias = "new_objects")]
#[inline]
pub fn search<E: SlabEnv, T>(
    cache: CacheCtx<'_, E>,
    request: &Request,
    mut take: impl FnMut(Source, Gfp) -> Option<T>,
) -> Option<T> {
    let &Request { gfp: asked, node, .. } = request;
    // A new slab on the node that was asked for is better than a partial one elsewhere.
    let first = if node.is_some() && !asked.contains(Gfp::THISNODE) {
        Gfp::THISNODE | asked & Gfp::CARRIED
    } else {
        asked
    };
    let (mut gfp, mut reclaim) = (first, None);
    loop {
        if let Some(taken) = search_partial(cache, gfp, node, &mut take) {
            return Some(taken);
        }
        match grow::take_pages(cache, gfp, node) {
            Ok(block) => {
                if let Some(taken) = take(Source::New(block), gfp) {
                    return Some(taken);
                }
            }
            Err(_) if gfp != asked => gfp = asked,
            Err(error) if error.is_shortage() && cache.env.reclaim_more(asked, &mut reclaim) => {
                gfp = first;
            }
            Err(_) => return None,
        }
    }
}

#[doc(alias = "get_partial")]
#[inline]
fn search_partial<T>(
    cache: CacheCtx<'_, impl SlabEnv>,
    gfp: Gfp,
    node: Option<NodeId>,
    take: &mut impl FnMut(Source, Gfp) -> Option<T>,
) -> Option<T> {
    let home = home_node(cache.env);
    let node = node.unwrap_or(home);
    if cache.node(node).nr_partial.get() > 0 {
        if let Some(taken) = take(Source::Partial(node), gfp) {
            return Some(taken);
        }
    }
    if gfp.contains(Gfp::THISNODE) || cache.env.platform().nodes() == 1 {
        return None;
    }
    search_other_nodes(cache, gfp, home, take)
}

/// Uses up other nodes' surplus of partial slabs, which trades locality for memory.
#[doc(alias = "get_any_partial")]
#[cold]
fn search_other_nodes<T>(
    cache: CacheCtx<'_, impl SlabEnv>,
    gfp: Gfp,
    home: NodeId,
    take: &mut impl FnMut(Source, Gfp) -> Option<T>,
) -> Option<T> {
    let ratio = cache.remote_node_defrag_ratio();
    if ratio == 0 || count::draw(cache) % 1024 > ratio {
        return None;
    }
    let nodes = cache.env.source().nodes_for_caller(home, gfp);
    nodes
        .filter(|&node| cache.node(node).nr_partial.get() > cache.min_partial())
        .find_map(|node| take(Source::Partial(node), gfp))
}

/// The node with memory that is nearest to this CPU.
#[inline]
pub fn home_node(env: &impl SlabEnv) -> NodeId {
    if env.platform().nodes() == 1 {
        return NodeId::new(0);
    }
    env.source().home_node(&env.mask())
}
