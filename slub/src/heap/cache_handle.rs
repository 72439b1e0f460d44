//! What users hold of a cache.

use core::fmt;
use core::mem::{self, MaybeUninit};
use core::ops::Deref;
use core::panic::Location;
use core::ptr::{self, NonNull};

use crate::cache::{CacheRef, Caches, Object, Request, Slabs};
use crate::page::Role;
use crate::platform::Env;
use crate::{AllocError, CacheFlags, Gfp, Heap, Hooks, KmemCache, NodeId, Platform, TuneError};

/// A cache to inspect, tune and shrink, but not to allocate from. See [`Heap::caches`].
///
/// It stays valid, and empty, if the cache is destroyed meanwhile.
///
/// ```
/// # let heap = slub::Heap::new(slub::Hosted::new());
/// heap.start(slub::Options::new())?;
/// let cache = heap.caches().find(|cache| cache.name() == "kmalloc-64").unwrap();
/// cache.set_min_partial(2);
/// cache.shrink();
/// assert_eq!((cache.object_size(), cache.usage().slabs), (64, 0));
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
pub struct CacheView<'h, P: Platform, H: Hooks = ()>(pub(crate) CacheRef<'h, Heap<P, H>>);

impl<'h, P: Platform, H: Hooks> CacheView<'h, P, H> {
    #[inline(always)]
    pub(crate) fn slabs(&self) -> Slabs<'_, Heap<P, H>> {
        self.0.slabs()
    }

    /// The heap that the cache is in.
    #[inline(always)]
    pub fn heap(&self) -> &'h Heap<P, H> {
        self.0.env()
    }

    /// Sends every CPU's slabs and sheaves back to the nodes. It may block.
    #[doc(alias = "flush_all")]
    pub fn flush(&self) {
        if !self.heap().is_reentered() {
            self.slabs().flush();
        }
    }

    /// Flushes the cache, frees its empty slabs, and sorts the rest, fullest first. It may block.
    #[doc(alias = "kmem_cache_shrink")]
    pub fn shrink(&self) {
        if !self.heap().is_reentered() {
            self.slabs().flush();
            self.slabs().shrink_nodes();
        }
    }

    /// Sets [`min_partial`](KmemCache::min_partial).
    pub fn set_min_partial(&self, slabs: usize) {
        self.store_min_partial(slabs);
    }

    /// Sets [`cpu_partial`](KmemCache::cpu_partial), and flushes the cache. It may block.
    pub fn set_cpu_partial(&self, objects: usize) -> Result<(), TuneError> {
        if objects > 0 && self.is_debug() {
            return Err(TuneError::DebugCache);
        }
        self.store_cpu_partial(objects);
        self.flush();
        Ok(())
    }

    /// Sets [`remote_node_defrag_ratio`](KmemCache::remote_node_defrag_ratio): 0 is never, and
    /// 1,024 always. It starts at 1,000.
    pub fn set_remote_node_defrag_ratio(&self, ratio: usize) {
        self.store_defrag_ratio(ratio.min(1024));
    }
}

impl<P: Platform, H: Hooks> Deref for CacheView<'_, P, H> {
    type Target = KmemCache;

    #[inline(always)]
    fn deref(&self) -> &KmemCache {
        &self.0
    }
}

/// A cache of untyped objects, from [`Heap::create_cache`].
///
/// Dropping it [destroys](Self::destroy) it, which may block. If objects are still live then, the
/// cache is left in the heap, so that they stay valid.
///
/// ```
/// use slub::{CacheSpec, Gfp};
/// # let heap = slub::Heap::new(slub::Hosted::new());
///
/// let cache = heap.create_cache(CacheSpec::new("inode", 600))?;
/// let inode = cache.alloc(Gfp::KERNEL)?;
/// // SAFETY: it is live, and not used again.
/// unsafe { cache.free(inode) };
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
pub struct RawCache<'h, P: Platform, H: Hooks = ()>(CacheView<'h, P, H>);

impl<'h, P: Platform, H: Hooks> RawCache<'h, P, H> {
    /// Takes over one of the cache's users.
    pub(super) fn new(view: CacheView<'h, P, H>) -> Self {
        Self(view)
    }

    #[inline(always)]
    #[track_caller]
    fn request(&self, gfp: Gfp, node: Option<NodeId>) -> Result<Request, AllocError> {
        if self.heap().refuses_call() {
            return Err(AllocError);
        }
        Ok(Request { gfp, node, size: self.layout.object_size, caller: Location::caller() })
    }

    /// An object, from this CPU's node if it can be.
    #[doc(alias = "kmem_cache_alloc")]
    #[inline(always)]
    #[track_caller]
    pub fn alloc(&self, gfp: Gfp) -> Result<NonNull<u8>, AllocError> {
        self.slabs().alloc(self.request(gfp, None)?)
    }

    /// An object, from `node` if it can be. A node without memory counts as no request.
    #[doc(alias = "kmem_cache_alloc_node")]
    #[inline]
    #[track_caller]
    pub fn alloc_node(&self, gfp: Gfp, node: NodeId) -> Result<NonNull<u8>, AllocError> {
        self.slabs().alloc(self.request(gfp, Some(node))?)
    }

    /// Frees an object, from any CPU and any context.
    ///
    /// # Safety
    /// `object` must be live and from this cache, and is not used again.
    #[doc(alias = "kmem_cache_free")]
    #[inline(always)]
    #[track_caller]
    pub unsafe fn free(&self, object: NonNull<u8>) {
        if !self.heap().refuses_call() {
            // SAFETY: the caller gives it up.
            self.slabs().free(unsafe { Object::new(object) }, Location::caller());
        }
    }

    /// Fills all of `slots` with objects and returns them, or allocates nothing.
    ///
    /// ```
    /// use core::mem::MaybeUninit;
    /// use slub::{CacheSpec, Gfp};
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// let cache = heap.create_cache(CacheSpec::new("packet", 256))?;
    /// let mut slots = [MaybeUninit::uninit(); 16];
    /// let packets = cache.alloc_bulk(Gfp::KERNEL, &mut slots)?;
    /// // SAFETY: they are live, and not used again.
    /// unsafe { cache.free_bulk(packets) };
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[doc(alias = "kmem_cache_alloc_bulk")]
    #[inline]
    #[track_caller]
    pub fn alloc_bulk<'s>(
        &self,
        gfp: Gfp,
        slots: &'s mut [MaybeUninit<NonNull<u8>>],
    ) -> Result<&'s mut [NonNull<u8>], AllocError> {
        // SAFETY: an `Object` is a `NonNull<u8>`.
        let objects = unsafe { &mut *(ptr::from_mut(slots) as *mut [MaybeUninit<Object>]) };
        self.slabs().alloc_bulk(self.request(gfp, None)?, objects)?;
        // SAFETY: on success, every slot was written.
        Ok(unsafe { slots.assume_init_mut() })
    }

    /// Frees `objects`, in one step for each run of one slab's. It reorders the slice.
    ///
    /// # Safety
    /// As for [`free`](Self::free), for each of them.
    #[doc(alias = "kmem_cache_free_bulk")]
    #[inline]
    #[track_caller]
    pub unsafe fn free_bulk(&self, objects: &mut [NonNull<u8>]) {
        // SAFETY: an `Object` is a `NonNull<u8>`, and the caller gives them up.
        let objects = unsafe { &mut *(ptr::from_mut(objects) as *mut [Object]) };
        if !self.heap().refuses_call() {
            self.slabs().free_bulk(objects, Location::caller());
        }
    }

    /// Frees the cache and all its memory. It may block.
    ///
    /// If objects are still live, nothing is lost: the error holds the cache. A cache that is merged
    /// with another cannot tell whose objects they are, and only gives up its share.
    ///
    /// ```
    /// use slub::{CacheBusy, CacheSpec, Gfp};
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// let cache = heap.create_cache(CacheSpec::new("inode", 600))?;
    /// let inode = cache.alloc(Gfp::KERNEL)?;
    /// let CacheBusy(cache) = cache.destroy().unwrap_err();
    /// // SAFETY: it is live, and not used again.
    /// unsafe { cache.free(inode) };
    /// assert!(cache.destroy().is_ok());
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[doc(alias = "kmem_cache_destroy")]
    pub fn destroy(self) -> Result<(), CacheBusy<Self>> {
        if !self.give_up() {
            self.reopen();
            return Err(CacheBusy(self));
        }
        // SAFETY: the view is moved out of a value that is then forgotten.
        let _view = unsafe { ptr::read(&raw const self.0) };
        mem::forget(self);
        Ok(())
    }

    /// Ends this handle's use of the cache, unless it is the last and objects are live. The cache is
    /// then left closed.
    #[doc(alias = "__kmem_cache_shutdown")]
    fn give_up(&self) -> bool {
        let (heap, slabs) = (self.heap(), self.slabs());
        if Caches::of(heap).drop_user(self, || false) {
            return true;
        }
        // A cache only seems busy while an object waits in `kfree_rcu`, or while a CPU that is being
        // flushed has a slab in transit. A second try waits for both.
        !heap.is_reentered()
            && [false, true].into_iter().any(|patient| {
                if patient {
                    heap.rcu_barrier();
                }
                slabs.flush();
                heap.on_cpus(|_| patient, &|| ());
                slabs.shrink_nodes();
                if self.has(CacheFlags::TYPESAFE_BY_RCU) {
                    // Another CPU's shrink may be about to retire a slab.
                    Caches::of(heap).maintain(|_| ());
                    heap.rcu_barrier();
                }
                Caches::of(heap).maintain(|_| Caches::of(heap).drop_user(self, || slabs.is_empty()))
            })
    }
}

impl<'h, P: Platform, H: Hooks> Deref for RawCache<'h, P, H> {
    type Target = CacheView<'h, P, H>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<P: Platform, H: Hooks> Drop for RawCache<'_, P, H> {
    fn drop(&mut self) {
        self.give_up();
    }
}

impl<P: Platform, H: Hooks> fmt::Debug for CacheView<'_, P, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        KmemCache::fmt(self, f)
    }
}

impl<P: Platform, H: Hooks> fmt::Debug for RawCache<'_, P, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A cache was not destroyed, because it has live objects. Here it is, still working.
#[derive(Debug)]
pub struct CacheBusy<C>(pub C);

impl<C> fmt::Display for CacheBusy<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the cache still has live objects")
    }
}

impl<C: fmt::Debug> core::error::Error for CacheBusy<C> {}

impl<P: Platform, H: Hooks> CacheView<'_, P, H> {
    /// Flushes the cache, then checks its partial slabs, and with [`CacheFlags::STORE_USER`] its full
    /// ones. Bugs go to [`Hooks::report`]. It returns the number of slabs checked, and may block.
    ///
    /// Other CPUs free to a cache without debugging with no lock, so there it checks nothing.
    #[doc(alias = "validate_slab_cache")]
    #[track_caller]
    pub fn validate(&self) -> usize {
        if self.heap().is_reentered() {
            return 0;
        }
        self.flush();
        let (slabs, caller) = (self.slabs(), Location::caller());
        let nodes = self.all_nodes().filter(|_| self.is_debug());
        let lists =
            nodes.flat_map(|(node, _)| [Role::NodePartial, Role::NodeFull].map(|it| (node, it)));
        lists.map(|(node, role)| slabs.validate_list(node, role, caller)).sum()
    }
}
