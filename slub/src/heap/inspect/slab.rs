//! One slab of a cache.

#![forbid(unsafe_code)]

use core::fmt;
use core::ptr::NonNull;

use crate::cache::route;
use crate::macros::impl_copy;
use crate::page::Role;
use crate::platform::Env;
use crate::slab::debug::Marks;
use crate::slab::{CacheCtx, Object, Slab};
use crate::sync::Handle;
use crate::{Config, CpuId, Heap, NodeId, Order, Platform, Track};

/// Who has a slab.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SlabPlace {
    /// A CPU allocates from it.
    Cpu(CpuId),
    /// It is on a CPU's partial list.
    CpuPartial(CpuId),
    /// It is on its node's partial list.
    NodePartial,
    /// It is full.
    Full,
    /// It was taken out of use after a bug.
    Fenced,
    /// It is empty, and waits for a grace period.
    Retired,
    /// Its pages have gone back to the page allocator since the view was made.
    Freed,
}

/// One slab. A view does not keep its slab: once that is freed it has no objects, and if the cache
/// makes another at the same address, the view shows that.
pub struct SlabView<'a, P, C> {
    pub(super) cache: CacheCtx<'a, Heap<P, C>>,
    pub(super) slab: Slab,
}

impl<'a, P: Platform, C: Config> SlabView<'a, P, C> {
    /// How many slabs its cache had made before it. It is meaningful only with [`Config::STATS`].
    pub fn serial(self) -> usize {
        self.slab.0.serial() as usize
    }

    /// Where it starts.
    pub fn address(self) -> NonNull<u8> {
        self.slab.0.address()
    }

    /// Where its descriptor is, for a look in a debugger.
    pub fn descriptor(self) -> NonNull<u8> {
        self.slab.into_raw()
    }

    /// Its size.
    pub fn order(self) -> Order {
        self.slab.0.order()
    }

    /// Its node.
    pub fn node(self) -> NodeId {
        self.slab.0.node()
    }

    /// How many objects it has.
    pub fn objects(self) -> usize {
        if self.exists() { self.slab.capacity(&self.cache.layout) } else { 0 }
    }

    /// How many are not on its own free list. Those on a CPU's count as in use.
    pub fn inuse(self) -> usize {
        if self.slab.0.is(Role::Retired) || !self.exists() { 0 } else { self.slab.state().inuse() }
    }

    /// Its own free list, as indices, in order. A damaged list ends early.
    pub fn free_list(self) -> impl Iterator<Item = usize> + use<'a, P, C> {
        self.indices(self.slab.state().free)
    }

    pub(super) fn indices(self, head: Option<Object>) -> impl Iterator<Item = usize> {
        let objects = self.slab.follow_with_care(self.cache, head);
        objects.take_while(move |_| self.exists()).map(move |object| self.slot_of(object.addr()))
    }

    /// The index of the slot that holds `address`. In the slab's padding, that is past the last.
    pub fn slot_of(self, address: usize) -> usize {
        address.wrapping_sub(self.address().addr().get()) / self.cache.layout.size
    }

    /// The object with this index.
    pub fn object(self, index: usize) -> Option<NonNull<u8>> {
        self.slab.object(&self.cache.layout, index).filter(|_| self.exists()).map(Object::as_ptr)
    }

    /// Who last allocated that object and who last freed it, with
    /// [`CacheFlags::STORE_USER`](crate::CacheFlags).
    pub fn tracks(self, index: usize) -> [Option<Track>; 2] {
        self.read_marks(index, |marks| marks.tracks()).unwrap_or_default()
    }

    fn exists(self) -> bool {
        self.slab.is_of(&self.cache)
    }

    /// Runs `read` if the slab keeps tracks and still exists, and meanwhile keeps it from being freed.
    pub(super) fn while_locked<R>(self, read: impl FnOnce() -> R) -> Option<R> {
        self.cache.layout.tracks?;
        let irq = self.cache.env.mask();
        let _node = self.cache.lock_node(self.node(), &irq);
        self.exists().then(read)
    }

    /// [`while_locked`](Self::while_locked), for the object with this index.
    pub(super) fn read_marks<R>(self, index: usize, read: impl FnOnce(Marks) -> R) -> Option<R> {
        let Self { cache: CacheCtx { record, .. }, slab } = self;
        self.while_locked(|| Some(read(Marks::of(record, slab.object(&record.layout, index)?))))?
    }

    /// Who has it.
    pub fn place(self) -> SlabPlace {
        if !self.exists() {
            return SlabPlace::Freed;
        }
        let Self { cache, slab } = self;
        for id in cache.cpu_ids() {
            let stock = route::stock(cache, id);
            if stock.slab == Some(slab) {
                return SlabPlace::Cpu(id);
            }
            if stock.partial.is_some_and(|partial| partial.iter().any(|page| page == slab.0)) {
                return SlabPlace::CpuPartial(id);
            }
        }
        match slab.0.role() {
            Role::NodePartial => SlabPlace::NodePartial,
            Role::Retired => SlabPlace::Retired,
            _ if cache.is_debug() && slab.state().is_frozen() => SlabPlace::Fenced,
            _ => SlabPlace::Full,
        }
    }
}

impl_copy!([P, C] SlabView<'_, P, C>);

impl<P, C> fmt::Debug for SlabView<'_, P, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SlabView").field("address", &self.slab.0.address()).finish_non_exhaustive()
    }
}
