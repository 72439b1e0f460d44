//! Making a cache, or finding one that will do.

use core::cell::Cell;
use core::panic::Location;
use core::ptr::NonNull;

use super::layout::Geometry;
use super::{
    CacheEnv, CacheId, CachePtr, CacheRef, Caches, CpuSlab, NodeSlabs, Object, Request, Slabs, WORD,
};
use crate::error::Miss;
use crate::page::PageSource;
use crate::platform::PerCpu;
use crate::sync::Link;
use crate::{
    AllocError, CacheFlags, CacheLayout, CacheSpec, CreateError, Gfp, KmemCache, NodeId, Options,
    Order, Platform,
};

/// As in Linux, consistency checks alone do not keep a cache apart.
const NEVER_MERGED: CacheFlags = CacheFlags::DEBUG_METADATA
    .union(CacheFlags::NO_MERGE)
    .union(CacheFlags::TYPESAFE_BY_RCU)
    .union(CacheFlags::NO_PER_CPU);
const MUST_AGREE: CacheFlags = CacheFlags::CACHE_DMA
    .union(CacheFlags::CACHE_DMA32)
    .union(CacheFlags::RECLAIM_ACCOUNT)
    .union(CacheFlags::ACCOUNT);

/// A checked [`CacheSpec`] with the heap's options applied, and its layout.
pub(crate) struct Plan<'a> {
    spec: CacheSpec<'a>,
    layout: CacheLayout,
}

impl<'a, E: CacheEnv> Caches<'a, E> {
    /// Makes a cache, or joins one with the same shape.
    pub fn create(
        self,
        spec: CacheSpec<'_>,
        options: &Options,
    ) -> Result<CacheRef<'a, E>, CreateError> {
        let plan = self.plan(spec, options)?;
        let merged = options.merge.then(|| self.merge(&plan)).flatten();
        Ok(merged.map_or_else(|| self.build(&plan, Gfp::BY_CONTEXT), Ok)?)
    }

    /// A slot of per-CPU data, with each CPU's `tid` at its start.
    pub(super) fn alloc_cpu_slabs(self) -> Result<PerCpu<CpuSlab>, Miss> {
        // SAFETY: the slot has the room, and zeros are a CPU with no slab, no sheaves and no counts.
        let cpus = unsafe { self.env.source().alloc_per_cpu()?.beside::<CpuSlab>(0) };
        self.env.cpu_ids().for_each(|cpu| self.env.copy_of(cpus, cpu).free.tag.set(cpu.index()));
        Ok(cpus)
    }

    /// # Safety
    /// The slot must be from [`alloc_cpu_slabs`](Self::alloc_cpu_slabs), and never be used again.
    pub(super) unsafe fn free_cpu_slabs(self, cpus: PerCpu<CpuSlab>) {
        // SAFETY: it is the slot that the source gave.
        unsafe { self.env.source().free_per_cpu(cpus.beside(0)) }
    }

    fn geometry(self) -> Geometry {
        Geometry {
            page_size: E::PAGE_SIZE,
            cache_line: E::Platform::CACHE_LINE,
            cpus: self.env.platform().cpus(),
        }
    }

    fn check_spec(self, spec: &CacheSpec<'_>) -> Result<(), CreateError> {
        let largest = E::block_bytes(Order::MAX);
        let sheaves = spec.sheaves.unwrap_or(0);
        let odd_name = spec.name.contains(|c: char| c.is_whitespace() || c.is_control());
        let needs_grace = spec.flags.contains(CacheFlags::TYPESAFE_BY_RCU);
        let mistakes = [
            (
                odd_name || !(1..=CacheSpec::NAME_LIMIT).contains(&spec.name.len()),
                CreateError::BadName,
            ),
            (!(1..=largest).contains(&spec.size), CreateError::BadSize),
            (spec.align.count_ones() > 1 || spec.align > largest, CreateError::BadAlign),
            (sheaves > CacheSpec::SHEAF_LIMIT, CreateError::BadSheafCapacity),
            (sheaves > 0 && !E::SHEAVES, CreateError::NoSheaves),
            (
                needs_grace && self.env.platform().grace_periods().is_none(),
                CreateError::NoGracePeriods,
            ),
        ];
        mistakes.into_iter().find(|&(made, _)| made).map_or(Ok(()), |(_, error)| Err(error))
    }

    pub fn plan<'s>(
        self,
        mut spec: CacheSpec<'s>,
        options: &Options,
    ) -> Result<Plan<'s>, CreateError> {
        self.check_spec(&spec)?;
        let geometry = self.geometry();
        let lay_out = |spec: &CacheSpec<'_>| {
            CacheLayout::new(spec, options, geometry).ok_or(CreateError::BadSize)
        };
        spec.flags |= options.debug_flags(spec.name);
        let mut layout = lay_out(&spec)?;
        if options.debug_keeps_order() && Some(layout.min_order) > geometry.order_for(spec.size) {
            spec.flags -= CacheFlags::DEBUG_METADATA;
            layout = lay_out(&spec)?;
        }
        let by_default = options.sheaves.then(|| layout.default_sheaf_capacity(E::PAGE_SIZE));
        spec.sheaves =
            spec.sheaves.or(by_default).filter(|_| !spec.flags.intersects(CacheFlags::DEBUG));
        Ok(Plan { spec, layout })
    }

    /// Joins the oldest cache whose slots are the size that the plan's would be.
    #[doc(alias("find_mergeable", "__kmem_cache_alias"))]
    fn merge(self, Plan { spec, .. }: &Plan<'_>) -> Option<CacheRef<'a, E>> {
        if spec.flags.intersects(NEVER_MERGED) || spec.constructor.is_some() {
            return None;
        }
        let words = spec.size.next_multiple_of(WORD);
        let size = words.next_multiple_of(self.geometry().alignment(spec, words));
        let fits = |cache: &KmemCache| {
            !cache.has(NEVER_MERGED)
                && !cache.has_constructor()
                && cache.entry.closed.get() == 0
                && cache.layout.size == size
                && cache.flags & MUST_AGREE == spec.flags & MUST_AGREE
                && cache.sheaf_capacity == spec.sheaves.unwrap_or(0)
        };
        self.caches_where(fits).last().filter(|cache| self.add_user(cache, spec.size))
    }

    /// The bytes of a [`KmemCache`] with its array of nodes.
    pub fn record_bytes(self) -> usize {
        size_of::<KmemCache>() + self.env.platform().nodes() * size_of::<NonNull<NodeSlabs>>()
    }

    /// Allocates and lists a new cache. If that fails, nothing is left of it.
    #[doc(alias = "create_cache")]
    pub fn build(self, plan: &Plan<'_>, gfp: Gfp) -> Result<CacheRef<'a, E>, AllocError> {
        let place = self.alloc_own(&self.set().records, gfp, None)?;
        let Some(record) = self.record_for(plan, gfp) else {
            // SAFETY: it was just allocated there.
            unsafe { self.free_own(&self.set().records, place) };
            return Err(AllocError);
        };
        // SAFETY: `place` is a new object of `record_bytes`, and each node's is a new one of its
        // size. Nothing else sees the record until it is registered.
        unsafe {
            let record = place_record(record, place);
            for node in NodeId::all(self.env.platform().nodes()) {
                let Ok(place) = self.alloc_own(&self.set().nodes, gfp, Some(node)) else {
                    self.free_record(record);
                    return Err(AllocError);
                };
                add_node(record, place);
            }
            Ok(self.register(record))
        }
    }

    /// A record with no nodes. It has per-CPU data, unless the pages for that are free but scattered.
    fn record_for(self, plan: &Plan<'_>, gfp: Gfp) -> Option<KmemCache> {
        let was_injected = Cell::new(false);
        let attempt =
            || self.new_record(plan).inspect_err(|&miss| was_injected.set(miss == Miss::Injected));
        self.env.reclaiming(gfp, attempt).or_else(|| {
            let is_fragmented = !was_injected.get() && self.env.source().has_pages_for_per_cpu();
            let flags = plan.spec.flags | CacheFlags::NO_PER_CPU;
            let plan = Plan { spec: CacheSpec { flags, sheaves: None, ..plan.spec }, ..*plan };
            is_fragmented.then(|| self.new_record(&plan).ok())?
        })
    }

    /// A record with its per-CPU data, but no nodes.
    #[doc(alias = "do_kmem_cache_create")]
    pub fn new_record(self, Plan { spec, layout }: &Plan<'_>) -> Result<KmemCache, Miss> {
        let id = self.set().next_id.raise(1).map(CacheId).ok_or(Miss::TooLarge)?;
        let idle = self.set().idle.get().filter(|_| spec.flags.contains(CacheFlags::NO_PER_CPU));
        let cpus = idle.map_or_else(|| self.alloc_cpu_slabs(), Ok)?;
        let secret = if E::HARDENING.is_empty() { None } else { self.env.platform().entropy() };
        let cache = KmemCache::new(spec, *layout, id, cpus, secret.unwrap_or(0) as usize);
        if !cache.always_locks() {
            cache.store_cpu_partial(layout.default_cpu_partial(E::PAGE_SIZE));
        }
        Ok(cache)
    }

    /// # Safety
    /// The cache must be from [`build`](Self::build), without slabs, and out of everyone's reach.
    #[doc(alias = "__kmem_cache_release")]
    pub(super) unsafe fn free_record(self, record: CachePtr) {
        // SAFETY: each part goes back where `build` got it, and the record goes last.
        unsafe {
            let cache = record.as_ref();
            cache
                .nodes
                .as_ref()
                .iter()
                .for_each(|node| self.free_own(&self.set().nodes, node.cast()));
            if cache.has_per_cpu_data() {
                self.free_cpu_slabs(cache.cpus);
            }
            self.free_own(&self.set().records, record.cast());
        }
    }

    /// Allocates from one of the heap's own caches.
    pub fn alloc_own(
        self,
        cache: &Link<CachePtr>,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<NonNull<u8>, AllocError> {
        let cache: Slabs<'_, E> = self.own_cache(cache).ok_or(AllocError)?;
        cache.alloc(Request {
            gfp,
            node,
            size: cache.cache.layout.object_size,
            caller: Location::caller(),
        })
    }

    /// # Safety
    /// `object` must be live, and from [`alloc_own`](Self::alloc_own) with this cache.
    pub unsafe fn free_own(self, cache: &Link<CachePtr>, object: NonNull<u8>) {
        if let Some(cache) = self.own_cache(cache) {
            // SAFETY: the caller gives it up.
            cache.free(unsafe { Object::new(object) }, Location::caller());
        }
    }
}

/// Moves `record` to `place`, with an empty array of nodes behind it.
///
/// # Safety
/// `place` must be an unused object of [`Caches::record_bytes`].
pub(crate) unsafe fn place_record(mut record: KmemCache, place: NonNull<u8>) -> CachePtr {
    let place = place.cast::<KmemCache>();
    // SAFETY: the object has room for the record, and the array starts where the record ends.
    unsafe {
        record.nodes = NonNull::slice_from_raw_parts(place.add(1).cast(), 0);
        place.write(record);
    }
    place
}

/// Makes `place` the record's next node.
///
/// # Safety
/// `record` must be from [`place_record`], not yet shared, and short of a node. `place` must be an
/// unused object that fits a `NodeSlabs`.
pub(crate) unsafe fn add_node(mut record: CachePtr, place: NonNull<u8>) {
    // SAFETY: the caller vouches for both, and the array has room for every node.
    unsafe {
        let nodes = &mut record.as_mut().nodes;
        place.cast().write(NodeSlabs::new());
        nodes.cast::<NonNull<NodeSlabs>>().add(nodes.len()).write(place.cast());
        *nodes = NonNull::slice_from_raw_parts(nodes.cast(), nodes.len() + 1);
    }
}
