//! What a heap does when pages run out: empty its own pockets, then ask the kernel to empty its.

use core::fmt;
use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};

use crate::error::Miss;
use crate::sync::{Link, TaskLock};
use crate::{AllocError, Context, CpuId, Gfp, Heap, Hooks, Platform};

/// How often a blocking allocation reclaims, while others take what it frees, before it fails.
const ROUNDS: usize = 4;

/// Something that holds memory which it could do without, such as a cache of file names.
///
/// ```
/// use std::sync::Mutex;
///
/// use slub::{Cache, CacheBox, Gfp, Hosted};
/// # let heap = slub::Heap::new(slub::Hosted::new());
///
/// let names = Cache::new(&heap, "name")?;
/// let recent: Mutex<Vec<CacheBox<'_, [u8; 32], Hosted>>> = Mutex::default();
/// let forget_one = || recent.try_lock().map_or(0, |mut recent| recent.pop().iter().len());
/// let name = heap.with_shrinker(&forget_one, || names.alloc([0; 32], Gfp::KERNEL))??;
/// recent.lock().unwrap().push(name);
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
pub trait Shrinker: Sync {
    /// Frees some of it, and says how many objects that was. While that is not zero, an allocation
    /// that still cannot be served calls again.
    ///
    /// It runs inside somebody's blocking allocation. So it must not wait for a lock that may be held
    /// across one, nor allocate with [`Gfp::KERNEL`] or the global allocator, nor register shrinkers.
    #[doc(alias = "scan_objects")]
    fn shrink(&self) -> usize;
}

impl<F: Fn() -> usize + Sync> Shrinker for F {
    fn shrink(&self) -> usize {
        self()
    }
}

struct Node {
    shrinker: NonNull<dyn Shrinker>,
    next: Link<NonNull<Node>>,
}

/// The head of the list. Its lock is held while shrinkers run, so none is removed in mid-call.
pub(crate) struct Shrinkers(TaskLock<Link<NonNull<Node>>>);

impl Shrinkers {
    pub const fn new() -> Self {
        Self(TaskLock::new(Link::none()))
    }
}

/// Keeps a shrinker registered. Dropping it waits for any call in progress.
#[must_use = "the shrinker is removed when this is dropped"]
pub struct ShrinkerGuard<'h, P: Platform, H: Hooks = ()> {
    heap: &'h Heap<P, H>,
    node: NonNull<Node>,
}

// SAFETY: the node is touched only under the list's lock.
unsafe impl<P: Platform, H: Hooks> Send for ShrinkerGuard<'_, P, H> {}
// SAFETY: a shared guard gives access to nothing.
unsafe impl<P: Platform, H: Hooks> Sync for ShrinkerGuard<'_, P, H> {}

impl<P: Platform, H: Hooks> ShrinkerGuard<'_, P, H> {
    /// Keeps the shrinker registered for good.
    pub fn forget(self) {
        let _ = ManuallyDrop::new(self);
    }
}

impl<P: Platform, H: Hooks> Drop for ShrinkerGuard<'_, P, H> {
    fn drop(&mut self) {
        let first = self.heap.shrinkers.0.lock(&self.heap.platform);
        // SAFETY: listed nodes are live while the lock is held. Ours is freed once it is unlisted.
        unsafe {
            let mut link = &*first;
            while let Some(other) = link.get().filter(|&node| node != self.node) {
                link = &other.as_ref().next;
            }
            link.set(self.node.as_ref().next.get());
            self.heap.kfree(self.node.as_ptr().cast());
        }
    }
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// Has blocking allocations call `shrinker` before they fail. It may block.
    ///
    /// ```
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    /// fn drop_old_dentries() -> usize {
    ///     0
    /// }
    ///
    /// heap.register_shrinker(&drop_old_dentries)?.forget();
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[doc(alias = "shrinker_register")]
    pub fn register_shrinker(
        &self,
        shrinker: &'static dyn Shrinker,
    ) -> Result<ShrinkerGuard<'_, P, H>, AllocError> {
        // SAFETY: it is static.
        unsafe { self.list_shrinker(shrinker) }
    }

    /// Has a shrinker that borrows its surroundings registered while `body` runs.
    pub fn with_shrinker<R>(
        &self,
        shrinker: &dyn Shrinker,
        body: impl FnOnce() -> R,
    ) -> Result<R, AllocError> {
        // SAFETY: the guard is dropped before the borrow ends, even if `body` unwinds.
        let _guard = unsafe { self.list_shrinker(shrinker) }?;
        Ok(body())
    }

    /// # Safety
    /// `shrinker` must stay valid until the guard is dropped.
    unsafe fn list_shrinker(
        &self,
        shrinker: &dyn Shrinker,
    ) -> Result<ShrinkerGuard<'_, P, H>, AllocError> {
        let node = self.kmalloc(size_of::<Node>(), Gfp::BY_CONTEXT)?.cast::<Node>();
        let first = self.shrinkers.0.lock(&self.platform);
        // SAFETY: the node is new. The cast only forgets the lifetime that the caller vouches for.
        unsafe {
            let shrinker = core::mem::transmute::<NonNull<dyn Shrinker + '_>, NonNull<dyn Shrinker>>(
                shrinker.into(),
            );
            ptr::write(node.as_ptr(), Node { shrinker, next: Link::none() });
            node.as_ref().next.set(first.get());
        }
        first.set(Some(node));
        Ok(ShrinkerGuard { heap: self, node })
    }

    #[doc(alias = "shrink_slab")]
    fn run_shrinkers(&self) -> usize {
        let first = self.shrinkers.0.lock(&self.platform);
        // SAFETY: listed nodes and their shrinkers are live while the lock is held.
        let nodes = core::iter::successors(first.get(), |node| unsafe { node.as_ref() }.next.get());
        // SAFETY: as above.
        nodes
            .map(|node| unsafe { node.as_ref().shrinker.as_ref() }.shrink())
            .fold(0, usize::saturating_add)
    }

    /// Runs `attempt`. If memory is short and `gfp` allows, reclaims some and runs it again.
    #[inline(always)]
    pub(crate) fn reclaiming<T>(
        &self,
        gfp: Gfp,
        attempt: impl Fn() -> Result<T, Miss>,
    ) -> Option<T> {
        match attempt() {
            Ok(found) => Some(found),
            Err(Miss::Shortage) => self.reclaim_for(gfp, &|| attempt().ok()),
            Err(Miss::Injected) => None,
        }
    }

    #[doc(alias = "__alloc_pages_slowpath")]
    #[cold]
    #[inline(never)]
    fn reclaim_for<T>(&self, gfp: Gfp, attempt: &dyn Fn() -> Option<T>) -> Option<T> {
        if !self.settle(gfp).contains(Gfp::KERNEL) || self.platform.context() == Context::Atomic {
            // Rust's collections abort if this fails, so they are worth whatever needs no waiting.
            let _maintenance =
                gfp.contains(Gfp::BY_CONTEXT).then(|| self.registry.maintenance.try_lock())??;
            self.flush_this_cpu();
            self.caches().for_each(|cache| cache.slabs().shrink_nodes());
            return attempt();
        }
        let (mut fruitless, mut used) = (0, usize::MAX);
        while fruitless < ROUNDS {
            self.reclaim();
            if let Some(found) = attempt() {
                return Some(found);
            }
            let before = core::mem::replace(&mut used, self.memory().used);
            if self.run_shrinkers() == 0 {
                // With nothing more to be had, only a heap that others are changing is tried again.
                fruitless += if used == before { ROUNDS } else { 1 };
            }
        }
        None
    }

    /// Gives back to the buddy allocator all that the heap holds in stock: every CPU's sheaves, slabs
    /// and pages, every empty slab, and what waits for a grace period. It may block.
    ///
    /// ```
    /// use slub::{Gfp, Order, PageBlock};
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// heap.start(slub::Options::new())?;
    /// drop(PageBlock::uninit(&heap, Order::ZERO, Gfp::KERNEL, None)?);
    /// assert!(heap.memory().cached > 0);
    /// heap.reclaim();
    /// assert_eq!(heap.memory().cached, 0);
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[doc(alias("drain_all_pages", "drop_slab"))]
    pub fn reclaim(&self) {
        let _maintenance = self.registry.maintenance.lock(&self.platform);
        self.rcu_barrier();
        self.caches().for_each(|cache| cache.slabs().empty_barns());
        self.on_cpus(|cpu| self.caches().any(|cache| cache.slabs().has_cached(cpu)), &|| {
            self.flush_this_cpu()
        });
        self.caches().for_each(|cache| cache.slabs().shrink_nodes());
        self.rcu_barrier();
        self.on_cpus(|cpu| self.cached_pages(cpu) > 0, &|| {
            self.drain_cpu_pages(&self.pin());
        });
    }

    /// Runs `work` on each CPU that is `wanted`, as soon as it has interrupts on.
    pub(crate) fn on_cpus(&self, wanted: impl Fn(CpuId) -> bool, work: &(dyn Fn() + Sync)) {
        self.cpu_ids().filter(|&cpu| wanted(cpu)).for_each(|cpu| self.platform.run_on(cpu, work));
    }

    /// Gives back this CPU's sheaves, slabs and pages. It does not block.
    ///
    /// A CPU that goes offline calls this last, with interrupts masked. Coming back needs no call.
    #[doc(alias = "slub_cpu_dead")]
    pub fn flush_this_cpu(&self) {
        let pinned = self.pin();
        let cached = || self.caches().filter(|cache| cache.slabs().has_cached(pinned.cpu()));
        // Flushing one cache can free to another: its sheaves, or whatever a destructor drops.
        while cached().next().is_some() {
            cached().for_each(|cache| cache.slabs().flush_this_cpu());
        }
        self.drain_cpu_pages(&pinned);
    }
}

impl<P: Platform, H: Hooks> fmt::Debug for ShrinkerGuard<'_, P, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ShrinkerGuard").finish_non_exhaustive()
    }
}
