//! Our own allocator as a contender, called as Linux's is: `kfree` is told no size.

use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

use slub::{CacheFlags, CacheSpec, Config, Gfp, Heap, Platform, RawCache, RcuHead};

use super::{ALIGN, Allocator, Object, OutOfMemory, Rcu, Size};

// SAFETY: the heap makes the same promise.
unsafe impl<'h, P: Platform, C: Config> Allocator for &'h Heap<P, C> {
    type Cache = RawCache<'h, P, C>;

    fn create_cache(&self, size: Size) -> Result<Self::Cache, OutOfMemory> {
        // Linux's module asks the same, so that both start each cache empty.
        let spec =
            CacheSpec::new("bench", size.get() as usize).align(ALIGN).flags(CacheFlags::NO_MERGE);
        Heap::create_cache(self, spec).or(Err(OutOfMemory))
    }

    #[inline(always)]
    fn alloc(&self, cache: &Self::Cache) -> Result<Object, OutOfMemory> {
        cache.alloc(Gfp::KERNEL).or(Err(OutOfMemory))
    }

    #[inline(always)]
    unsafe fn free(&self, cache: &Self::Cache, object: Object) {
        // SAFETY: the caller's duty is the same.
        unsafe { cache.free(object) }
    }

    #[inline(always)]
    fn kmalloc(&self, size: Size) -> Result<Object, OutOfMemory> {
        Heap::kmalloc(self, size.get() as usize, Gfp::KERNEL).or(Err(OutOfMemory))
    }

    #[inline(always)]
    unsafe fn kfree(&self, object: Object, _: Size) {
        // SAFETY: the caller's duty is the same.
        unsafe { Heap::kfree(self, object.as_ptr()) }
    }

    #[inline(always)]
    fn alloc_bulk(&self, cache: &Self::Cache, objects: &mut [Object]) -> Result<(), OutOfMemory> {
        // SAFETY: the layout is the same, and the heap writes nothing but objects to the slots.
        let slots = unsafe { &mut *(ptr::from_mut(objects) as *mut [MaybeUninit<Object>]) };
        cache.alloc_bulk(Gfp::KERNEL, slots).map(drop).or(Err(OutOfMemory))
    }

    #[inline(always)]
    unsafe fn free_bulk(&self, cache: &Self::Cache, objects: &mut [Object]) {
        // SAFETY: the caller's duty is the same.
        unsafe { cache.free_bulk(objects) }
    }

    fn rcu(self) -> Option<impl Rcu> {
        self.platform().grace_periods().map(|_| self)
    }
}

impl<P: Platform, C: Config> Rcu for &Heap<P, C> {
    #[inline(always)]
    unsafe fn kfree_rcu(&self, object: Object, head: NonNull<RcuHead>) {
        // SAFETY: the caller's duty is the same.
        unsafe { Heap::kfree_rcu(self, object, head) }
    }

    fn reap(&self) {
        Heap::reap_this_cpu(self);
    }

    fn rcu_barrier(&self) {
        Heap::rcu_barrier(self);
    }
}
