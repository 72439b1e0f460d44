//! The memory that holds a cache's own record and its nodes.
//!
//! ```text
//! an object of kmem_cache:   | KmemCache | node 0 | node 1 | ...
//!                                          |        |
//! objects of kmem_cache_node:              NodeSlabs NodeSlabs
//! ```

#![allow(unsafe_code)]

use core::panic::Location;
use core::ptr::NonNull;

use super::create::Plan;
use super::{
    CacheEnv, CachePtr, CacheRef, Caches, NodeSlabs, Object, OwnCache, Request, Slab, Slabs,
};
use crate::error::PageError;
use crate::{AllocError, CacheFlags, CacheSpec, Gfp, KmemCache, NodeId, Options, Platform};

/// A cache's nodes.
pub(crate) struct Nodes(NonNull<[NonNull<NodeSlabs>]>);

// SAFETY: it stands for shared references to the nodes, which are `Sync`.
unsafe impl Sync for Nodes {}

impl Nodes {
    pub(super) const NONE: Self = Self(NonNull::slice_from_raw_parts(NonNull::dangling(), 0));

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline(always)]
    pub(super) fn get(&self, node: NodeId) -> &NodeSlabs {
        // SAFETY: the array and the nodes are freed only with the record that holds `self`.
        unsafe { self.0.as_ref()[node.index()].as_ref() }
    }
}

impl<'a, E: CacheEnv> Caches<'a, E> {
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

    /// # Safety
    /// The cache must be from [`build`](Self::build), without slabs, and out of everyone's reach.
    #[doc(alias = "__kmem_cache_release")]
    pub(super) unsafe fn free_record(self, record: CachePtr) {
        // SAFETY: each part goes back where `build` got it, and the record goes last.
        unsafe {
            let cache = record.as_ref();
            cache
                .nodes
                .0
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
        cache: &OwnCache,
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
    pub unsafe fn free_own(self, cache: &OwnCache, object: NonNull<u8>) {
        if let Some(cache) = self.own_cache(cache) {
            // SAFETY: the caller gives it up.
            cache.free(unsafe { Object::new(object) }, Location::caller());
        }
    }

    /// Makes `kmem_cache` and `kmem_cache_node` as [`bootstrap`](super::bootstrap) describes, or leaves nothing behind.
    #[doc(alias("kmem_cache_init", "early_kmem_cache_node_alloc"))]
    pub(super) fn bootstrap(self, options: &Options) -> Result<(), PageError> {
        let describe = |name, size| {
            let flags = CacheFlags::HWCACHE_ALIGN | CacheFlags::NO_MERGE;
            let plan = self.plan(CacheSpec::new(name, size).flags(flags).sheaves(0), options);
            self.new_record(&plan.map_err(|_| PageError::Shortage)?)
        };
        // SAFETY: this is called only on a record that is then dropped unused.
        let abandon = |record: &KmemCache| unsafe { self.free_cpu_slabs(record.cpus) };
        let records = describe("kmem_cache", self.record_bytes())?;
        let nodes = describe("kmem_cache_node", size_of::<NodeSlabs>())
            .inspect_err(|_| abandon(&records))?;

        let slabs = self
            .first_slabs(&records, &nodes)
            .inspect_err(|_| [&records, &nodes].into_iter().for_each(abandon))?;
        let (record_slab, node_slabs) = slabs;

        // SAFETY: each object is fresh from a slab of the right cache, and nothing is shared yet.
        let [records, nodes] = unsafe {
            let places = Slabs { env: self.env, cache: &records }.cut_two(record_slab);
            let caches = [place_record(records, places[0]), place_record(nodes, places[1])];
            for slab in node_slabs.iter() {
                let places = Slabs { env: self.env, cache: caches[1].as_ref() }.cut_two(Slab(slab));
                caches.into_iter().zip(places).for_each(|(cache, place)| add_node(cache, place));
            }
            caches.map(|cache| self.register(cache))
        };
        records.slabs().list_first_slab(record_slab);
        node_slabs.iter().for_each(|slab| nodes.slabs().list_first_slab(Slab(slab)));
        self.set().records.set(Some(records.leak()));
        self.set().nodes.set(Some(nodes.leak()));
        Ok(())
    }
}

/// Moves `record` to `place`, with an empty array of nodes behind it.
///
/// # Safety
/// `place` must be an unused object of [`Caches::record_bytes`].
unsafe fn place_record(mut record: KmemCache, place: NonNull<u8>) -> CachePtr {
    let place = place.cast::<KmemCache>();
    // SAFETY: the object has room for the record, and the array starts where the record ends.
    unsafe {
        record.nodes = Nodes(NonNull::slice_from_raw_parts(place.add(1).cast(), 0));
        place.write(record);
    }
    place
}

/// Makes `place` the record's next node.
///
/// # Safety
/// `record` must be from [`place_record`], not yet shared, and short of a node. `place` must be an
/// unused object that fits a `NodeSlabs`.
unsafe fn add_node(mut record: CachePtr, place: NonNull<u8>) {
    // SAFETY: the caller vouches for both, and the array has room for every node.
    unsafe {
        let nodes = &mut record.as_mut().nodes.0;
        place.cast().write(NodeSlabs::new());
        nodes.cast::<NonNull<NodeSlabs>>().add(nodes.len()).write(place.cast());
        *nodes = NonNull::slice_from_raw_parts(nodes.cast(), nodes.len() + 1);
    }
}
