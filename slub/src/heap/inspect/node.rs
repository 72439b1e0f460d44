//! One node's part of a cache.

#![forbid(unsafe_code)]

use core::fmt;

use super::{CacheUsage, SheafView, SlabView};
use crate::cache::{NodeSlabs, Slab, Slabs};
use crate::macros::impl_copy;
use crate::page::{ListSnapshot, Role};
use crate::platform::Env;
use crate::sheaf::SheafPeek;
use crate::{Heap, Hooks, NodeId, Platform};

/// What one node holds of a cache.
pub struct NodeView<'a, P, H> {
    pub(super) slabs: Slabs<'a, Heap<P, H>>,
    pub(super) id: NodeId,
    pub(super) node: &'a NodeSlabs,
}

impl<'a, P: Platform, H: Hooks> NodeView<'a, P, H> {
    /// The node.
    pub fn id(self) -> NodeId {
        self.id
    }

    /// Its partial list, in order.
    pub fn partial(self) -> impl Iterator<Item = SlabView<'a, P, H>> {
        self.list(Role::NodePartial)
    }

    /// Its full slabs, which are listed only with [`CacheFlags::STORE_USER`](crate::CacheFlags).
    pub fn full(self) -> impl Iterator<Item = SlabView<'a, P, H>> {
        self.list(Role::NodeFull)
    }

    fn list(self, role: Role) -> impl Iterator<Item = SlabView<'a, P, H>> {
        self.snapshot(role).iter().map(move |page| SlabView { slabs: self.slabs, slab: Slab(page) })
    }

    pub(super) fn snapshot(self, role: Role) -> ListSnapshot {
        self.slabs.env.assert_outside();
        self.node.lists.lock(&self.slabs.env.mask()).with(role, |list| list.snapshot())
    }

    /// The sheaves in its barn, the full ones first.
    pub fn barn(self) -> impl Iterator<Item = SheafView> + use<'a, P, H> {
        (0..).map_while(move |index| {
            self.slabs.env.assert_outside();
            self.slabs.look_in_barn(self.id, |sheaves| sheaves.nth(index).map(SheafPeek::view))
        })
    }

    /// Runs `look` on the addresses of the objects in its barn, with the barn locked.
    pub(super) fn look_in_barn<R>(
        self,
        look: impl FnOnce(&mut dyn Iterator<Item = usize>) -> R,
    ) -> R {
        self.slabs.env.assert_outside();
        self.slabs.look_in_barn(self.id, |sheaves| look(&mut sheaves.flat_map(SheafPeek::objects)))
    }

    /// Its counts.
    pub fn usage(self) -> CacheUsage {
        let layout = &self.slabs.cache.layout;
        let (slabs, small) = (self.slabs.slabs_on(self.id), self.node.nr_small.get());
        let usual = slabs.saturating_sub(small);
        let objects = usual * layout.objects + small * layout.min_objects;
        let free: usize =
            self.partial().map(|slab| slab.objects().saturating_sub(slab.inuse())).sum();
        let bytes = usual * Heap::<P, H>::block_bytes(layout.order)
            + small * Heap::<P, H>::block_bytes(layout.min_order);
        CacheUsage {
            slabs,
            partial_slabs: self.node.nr_partial.get(),
            bytes,
            objects,
            active_objects: objects.saturating_sub(free),
        }
    }
}

impl_copy!([P, H] NodeView<'_, P, H>);

impl<P, H> fmt::Debug for NodeView<'_, P, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeView").field("id", &self.id).finish_non_exhaustive()
    }
}
