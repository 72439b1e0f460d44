//! What is at an address.

use core::ptr::NonNull;

use super::{SheafView, SlabPlace};
use crate::page::Role;
use crate::{CacheView, CpuId, Heap, Hooks, NodeId, Order, Platform};

/// What [`Heap::locate`] found.
#[derive(Debug)]
#[non_exhaustive]
pub enum Located<'h, P: Platform, H: Hooks> {
    /// It is in a slab of this cache. [`CacheView::slab_at`] and [`CacheView::object_state`] say more.
    Slab(CacheView<'h, P, H>),
    /// It is in a block of pages that is not a slab.
    #[non_exhaustive]
    Block {
        /// Where the block starts.
        start: NonNull<u8>,
        /// Its size.
        order: Order,
        /// Its node.
        node: NodeId,
        /// What it is.
        usage: BlockUse,
    },
}

/// What a block of pages is, if not a slab.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BlockUse {
    /// Free, on a buddy list.
    Free,
    /// Free, on a CPU's list.
    Cached,
    /// From [`Heap::alloc_pages`].
    Pages,
    /// From `kmalloc`.
    Large,
    /// The heap's per-CPU data.
    PerCpu,
}

/// Whether an object is live, or else which list it is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ObjectState {
    /// It is handed out.
    Live,
    /// It is on its slab's free list.
    OnSlabList,
    /// It is on a CPU's free list.
    OnCpuList(CpuId),
    /// It is in one of a CPU's sheaves.
    InSheaf(CpuId),
    /// It is in a sheaf in a node's barn.
    InBarn(NodeId),
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// What holds `address`, if it is in one of this heap's pages.
    ///
    /// ```
    /// use slub::inspect::{Located, ObjectState};
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// let address = heap.kmalloc(100, slub::Gfp::KERNEL)?.addr().get() + 50;
    /// let Some(Located::Slab(cache)) = heap.locate(address) else { panic!("not in a slab") };
    /// assert_eq!(cache.name(), "kmalloc-128");
    /// assert_eq!(cache.object_state(address), Some(ObjectState::Live));
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[doc(alias = "mem_dump_obj")]
    pub fn locate(&self, address: usize) -> Option<Located<'_, P, H>> {
        if let Some((_, cache)) = self.slab_at(address) {
            return self.find_cache(cache).map(Located::Slab);
        }
        let block = Order::all().find_map(|order| {
            let start = self.page_at(address & !(Self::block_bytes(order) - 1))?;
            (!start.is(Role::Interior) && start.order() == order).then_some(start)
        })?;
        let usage = match block.role() {
            Role::Free => BlockUse::Free,
            Role::Cached => BlockUse::Cached,
            Role::Large | Role::LargeCharged => BlockUse::Large,
            Role::PerCpu => BlockUse::PerCpu,
            _ => BlockUse::Pages,
        };
        Some(Located::Block {
            start: block.address(),
            order: block.order(),
            node: block.node(),
            usage,
        })
    }
}

impl<P: Platform, H: Hooks> CacheView<'_, P, H> {
    /// The state of this cache's object whose slot holds `address`.
    pub fn object_state(&self, address: usize) -> Option<ObjectState> {
        let slab = self.slab_at(address)?;
        let index = slab.slot_of(address);
        let object = slab.object(index)?.addr().get();
        if slab.free_list().any(|free| free == index) {
            return Some(ObjectState::OnSlabList);
        }
        let holds = |sheaf: SheafView| sheaf.objects().any(|held| held == object);
        let place = slab.place();
        let on_cpu = self.cpus().find_map(|cpu| {
            let listed =
                place == SlabPlace::Cpu(cpu.id()) && cpu.free_list().any(|free| free == index);
            let sheaved = || {
                cpu.sheaves()
                    .into_iter()
                    .flatten()
                    .any(holds)
                    .then_some(ObjectState::InSheaf(cpu.id()))
            };
            listed.then_some(ObjectState::OnCpuList(cpu.id())).or_else(sheaved)
        });
        let in_barn = || {
            self.nodes()
                .find(|node| node.barn().any(holds))
                .map(|node| ObjectState::InBarn(node.id()))
        };
        Some(on_cpu.or_else(in_barn).unwrap_or(ObjectState::Live))
    }
}
