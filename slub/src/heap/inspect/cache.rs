//! A cache's CPUs, nodes and slabs.

#![forbid(unsafe_code)]

use core::fmt;
use core::ptr::NonNull;

use super::SheafView;
use crate::cache::{Caches, CpuSlab, NodeSlabs, Object, Slab, Slabs};
use crate::page::{ListSnapshot, PageSource, Pages, Role};
use crate::platform::Env;
use crate::sync::Handle;
use crate::{CacheView, CpuId, Heap, Hooks, NodeId, Order, Platform, Stat, Track};

/// The size of a cache, or of its part on one node.
#[doc(alias = "slabinfo")]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheUsage {
    /// Its slabs.
    pub slabs: usize,
    /// Those on a node's partial list.
    pub partial_slabs: usize,
    /// The bytes in its slabs.
    pub bytes: usize,
    /// The objects in its slabs.
    pub objects: usize,
    /// Those that Linux calls active: all but the free ones on a node's partial list. So it includes
    /// what CPUs and barns hold in stock, unlike [`CacheView::live_objects`].
    pub active_objects: usize,
}

impl<P: Platform, H: Hooks> CacheView<'_, P, H> {
    /// How often a branch was taken on all CPUs. It is zero without [`Hooks::STATS`].
    ///
    /// ```
    /// use slub::{Cache, Gfp, Heap, Hooks, Hosted, Stat};
    ///
    /// struct Counting;
    ///
    /// impl Hooks for Counting {
    ///     const STATS: bool = true;
    /// }
    ///
    /// let heap = Heap::with_hooks(Hosted::new(), Counting);
    /// let cache = Cache::new(&heap, "sector")?;
    /// for _ in 0..10 {
    ///     cache.alloc([0_u8; 520], Gfp::KERNEL)?;
    /// }
    /// assert_eq!(cache.view().stat(Stat::AllocFastpath), 9);
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    pub fn stat(&self, stat: Stat) -> usize {
        self.cpus().map(|cpu| cpu.stat(stat)).fold(0, usize::saturating_add)
    }

    /// What each CPU holds, in rising order.
    ///
    /// ```
    /// use slub::{Cache, Gfp};
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// let cache = Cache::new(&heap, "sector")?;
    /// let _sector = cache.alloc([0_u8; 520], Gfp::KERNEL)?;
    /// let cpu = cache.view().cpus().find(|cpu| cpu.slab().is_some()).unwrap();
    /// assert!(cpu.free_list().eq(1..cache.view().layout().objects));
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    pub fn cpus(&self) -> impl Iterator<Item = CpuView<'_, P, H>> {
        let slabs = self.slabs();
        slabs.env.cpu_ids().map(move |id| CpuView {
            slabs,
            id,
            cpu: slabs.env.copy_of(slabs.cache.cpus, id),
        })
    }

    /// What each node with memory holds, in rising order.
    pub fn nodes(&self) -> impl Iterator<Item = NodeView<'_, P, H>> {
        let slabs = self.slabs();
        let nodes =
            slabs.cache.all_nodes().filter(move |&(id, _)| Pages::of(slabs.env).has_memory(id));
        nodes.map(move |(id, node)| NodeView { slabs, id, node })
    }

    /// The sum of the nodes' [`usage`](NodeView::usage).
    #[doc(alias = "get_slabinfo")]
    pub fn usage(&self) -> CacheUsage {
        self.nodes().map(|node| node.usage()).fold(CacheUsage::default(), |sum, node| CacheUsage {
            slabs: sum.slabs + node.slabs,
            partial_slabs: sum.partial_slabs + node.partial_slabs,
            bytes: sum.bytes + node.bytes,
            objects: sum.objects + node.objects,
            active_objects: sum.active_objects + node.active_objects,
        })
    }

    /// The objects that are really handed out. A fenced-off slab counts as full.
    pub fn live_objects(&self) -> usize {
        let in_slabs = |cpu: CpuView<'_, P, H>| {
            let slabs = cpu.slab().into_iter().chain(cpu.partial());
            cpu.free_list().count()
                + slabs.map(|slab| slab.objects().saturating_sub(slab.inuse())).sum::<usize>()
        };
        let in_stock = self.cpus().map(in_slabs).sum::<usize>()
            + self.sheaves().map(|sheaf| sheaf.objects().len()).sum::<usize>();
        let retired = self.heap().retired_slabs().iter();
        let retired = retired.filter_map(|page| self.slab_at(page.address().addr().get()));
        let waiting: usize = retired.map(SlabView::objects).sum();
        self.usage().active_objects.saturating_sub(in_stock + waiting)
    }

    /// Every CPU's sheaves, then every barn's.
    pub(super) fn sheaves(&self) -> impl Iterator<Item = SheafView> {
        self.cpus()
            .flat_map(|cpu| cpu.sheaves())
            .flatten()
            .chain(self.nodes().flat_map(NodeView::barn))
    }

    /// Every slab, full ones too. They are on no list, so this reads all the heap's blocks.
    pub fn all_slabs(&self) -> impl Iterator<Item = SlabView<'_, P, H>> {
        let slabs = self.slabs();
        Pages::of(slabs.env).blocks().filter_map(move |(address, _)| self.slab_at(address))
    }

    /// The slab of this cache that holds `address`.
    pub fn slab_at(&self, address: usize) -> Option<SlabView<'_, P, H>> {
        let (slab, _) =
            Caches::of(self.heap()).slab_at(address).filter(|&(_, cache)| self.is(cache))?;
        Some(SlabView { slabs: self.slabs(), slab })
    }
}

/// What one CPU holds of a cache.
pub struct CpuView<'a, P, H> {
    slabs: Slabs<'a, Heap<P, H>>,
    id: CpuId,
    pub(super) cpu: &'a CpuSlab,
}

impl<'a, P: Platform, H: Hooks> CpuView<'a, P, H> {
    /// The CPU.
    pub fn id(self) -> CpuId {
        self.id
    }

    /// Its `tid`: its own number, plus [`CpuId::LIMIT`] for each change to its free list.
    pub fn tid(self) -> usize {
        self.cpu.tid()
    }

    /// The slab that it allocates from.
    pub fn slab(self) -> Option<SlabView<'a, P, H>> {
        self.cpu.slab.get().map(|slab| SlabView { slabs: self.slabs, slab })
    }

    /// Its lockless free list, as indices into its slab, in order.
    pub fn free_list(self) -> impl Iterator<Item = usize> + use<'a, P, H> {
        self.slab().into_iter().flat_map(move |slab| slab.indices(self.cpu.head()))
    }

    /// Its partial list, in order.
    pub fn partial(self) -> impl Iterator<Item = SlabView<'a, P, H>> {
        self.cpu.partial.iter().map(move |page| SlabView { slabs: self.slabs, slab: Slab(page) })
    }

    /// Its main sheaf and its spare.
    pub fn sheaves(self) -> [Option<SheafView>; 2] {
        self.slabs.sheaves_of(self.id)
    }

    /// How often it took a branch. It is zero without [`Hooks::STATS`].
    pub fn stat(self, stat: Stat) -> usize {
        self.slabs
            .stats()
            .filter(|_| self.slabs.cache.has_per_cpu_data())
            .map_or(0, |stats| self.slabs.env.copy_of(stats, self.id)[stat as usize].get())
    }
}

/// What one node holds of a cache.
pub struct NodeView<'a, P, H> {
    slabs: Slabs<'a, Heap<P, H>>,
    id: NodeId,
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
        self.node.lists.lock(&self.slabs.env.mask()).of(role).snapshot()
    }

    /// The sheaves in its barn, the full ones first.
    pub fn barn(self) -> impl Iterator<Item = SheafView> + use<'a, P, H> {
        (0..).map_while(move |index| {
            self.slabs.env.assert_outside();
            self.node.barn.lock(&self.slabs.env.mask()).view(index)
        })
    }

    /// Its counts.
    pub fn usage(self) -> CacheUsage {
        let layout = &self.slabs.cache.layout;
        let (slabs, small) = (self.node.nr_slabs.get(), self.node.nr_small.get());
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
pub struct SlabView<'a, P, H> {
    pub(super) slabs: Slabs<'a, Heap<P, H>>,
    pub(super) slab: Slab,
}

impl<'a, P: Platform, H: Hooks> SlabView<'a, P, H> {
    /// How many slabs its cache had made before it. It is meaningful only with [`Hooks::STATS`].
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
        if self.exists() { self.slabs.capacity(self.slab) } else { 0 }
    }

    /// How many are not on its own free list. Those on a CPU's count as in use.
    pub fn inuse(self) -> usize {
        if self.slab.0.is(Role::Retired) || !self.exists() { 0 } else { self.slab.state().inuse() }
    }

    /// Its own free list, as indices, in order. A damaged list ends early.
    pub fn free_list(self) -> impl Iterator<Item = usize> + use<'a, P, H> {
        self.indices(self.slab.state().free)
    }

    fn indices(self, head: Option<Object>) -> impl Iterator<Item = usize> + use<'a, P, H> {
        let objects = self.slabs.follow_with_care(self.slab, head);
        objects.take_while(move |_| self.exists()).map(move |object| self.slot_of(object.addr()))
    }

    /// The index of the slot that holds `address`. In the slab's padding, that is past the last.
    pub fn slot_of(self, address: usize) -> usize {
        address.wrapping_sub(self.address().addr().get()) / self.slabs.cache.layout.size
    }

    /// The object with this index.
    pub fn object(self, index: usize) -> Option<NonNull<u8>> {
        let layout = &self.slabs.cache.layout;
        let offset = (index < self.objects()).then(|| layout.red_left_pad + index * layout.size)?;
        NonNull::new(self.address().as_ptr().wrapping_add(offset))
    }

    /// Who last allocated that object and who last freed it, with
    /// [`CacheFlags::STORE_USER`](crate::CacheFlags).
    pub fn tracks(self, index: usize) -> [Option<Track>; 2] {
        self.read_object(index, |object| self.slabs.tracks(object)).unwrap_or_default()
    }

    fn exists(self) -> bool {
        self.slabs.has_slab(self.slab)
    }

    /// Runs `read` if the slab keeps tracks and still exists, and meanwhile keeps it from being freed.
    pub(super) fn while_locked<R>(self, read: impl FnOnce() -> R) -> Option<R> {
        let Slabs { env: heap, cache } = self.slabs;
        cache.layout.tracks?;
        heap.assert_outside();
        let irq = heap.mask();
        let _lists = cache.node(self.node()).lists.lock(&irq);
        self.exists().then(read)
    }

    /// [`while_locked`](Self::while_locked), for the object with this index.
    pub(super) fn read_object<R>(self, index: usize, read: impl FnOnce(Object) -> R) -> Option<R> {
        let Self { slabs, slab } = self;
        self.while_locked(|| {
            (index < slabs.capacity(slab)).then(|| read(slabs.object_at(slab, index)))
        })?
    }

    /// Who has it.
    pub fn place(self) -> SlabPlace {
        if !self.exists() {
            return SlabPlace::Freed;
        }
        let Slabs { env: heap, cache } = self.slabs;
        let with_cpu = heap.cpu_ids().find_map(|id| {
            let cpu = heap.copy_of(cache.cpus, id);
            let active = (cpu.slab.get() == Some(self.slab)).then_some(SlabPlace::Cpu(id));
            active.or_else(|| {
                cpu.partial
                    .iter()
                    .any(|page| page == self.slab.0)
                    .then_some(SlabPlace::CpuPartial(id))
            })
        });
        with_cpu.unwrap_or(match self.slab.0.role() {
            Role::NodePartial => SlabPlace::NodePartial,
            Role::Retired => SlabPlace::Retired,
            _ if cache.is_debug() && self.slab.state().is_frozen() => SlabPlace::Fenced,
            _ => SlabPlace::Full,
        })
    }
}

macro_rules! copy_whatever_the_heap {
    ($($view:ident),*) => {$(
        impl<P, H> Clone for $view<'_, P, H> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<P, H> Copy for $view<'_, P, H> {}
    )*};
}

copy_whatever_the_heap!(CpuView, NodeView, SlabView);

impl<P, H> fmt::Debug for CpuView<'_, P, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CpuView").field("id", &self.id).finish_non_exhaustive()
    }
}

impl<P, H> fmt::Debug for NodeView<'_, P, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeView").field("id", &self.id).finish_non_exhaustive()
    }
}

impl<P, H> fmt::Debug for SlabView<'_, P, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SlabView").field("address", &self.slab.0.address()).finish_non_exhaustive()
    }
}
