//! What a workload asks of an allocator.

use core::alloc::{GlobalAlloc, Layout};
use core::convert::Infallible;
use core::num::NonZeroU32;
use core::ptr::NonNull;

use super::Rcu;

/// An allocated object.
pub type Object = NonNull<u8>;

/// An object's size in bytes. The type spares every allocator a test for zero and for overflow.
pub type Size = NonZeroU32;

/// The alignment that every workload asks for: the least that Linux's `kmalloc` gives.
pub const ALIGN: usize = 8;

/// The allocator under test had no memory left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the allocator under test ran out of memory")]
pub struct OutOfMemory;

/// The calls of a kernel's allocator. It is a handle, such as a reference, for a loop to keep in a
/// register.
///
/// # Safety
/// An object must be writable for its whole size, and overlap no other, until it is freed.
pub unsafe trait Allocator: Copy + Sync {
    /// A source of objects of one size.
    type Cache: Sync;

    /// Makes a cache of objects of `size` bytes.
    fn create_cache(&self, size: Size) -> Result<Self::Cache, OutOfMemory>;

    /// Gives up a cache.
    ///
    /// # Safety
    /// `cache` is this allocator's, and all its objects have been freed.
    unsafe fn destroy_cache(&self, _cache: Self::Cache) {}

    /// Allocates from `cache`.
    fn alloc(&self, cache: &Self::Cache) -> Result<Object, OutOfMemory>;

    /// Frees to `cache`.
    ///
    /// # Safety
    /// `object` is a live object of `cache`.
    unsafe fn free(&self, cache: &Self::Cache, object: Object);

    /// Allocates `size` bytes.
    fn kmalloc(&self, size: Size) -> Result<Object, OutOfMemory>;

    /// Frees what [`kmalloc`](Self::kmalloc) gave.
    ///
    /// # Safety
    /// `object` is live, and `size` is what it was asked for with.
    unsafe fn kfree(&self, object: Object, size: Size);

    /// Fills `objects` from `cache`.
    #[inline(always)]
    fn alloc_bulk(&self, cache: &Self::Cache, objects: &mut [Object]) -> Result<(), OutOfMemory> {
        for object in objects {
            *object = self.alloc(cache)?;
        }
        Ok(())
    }

    /// Frees `objects`, and may leave anything in the slice.
    ///
    /// # Safety
    /// They are distinct live objects of `cache`.
    #[inline(always)]
    unsafe fn free_bulk(&self, cache: &Self::Cache, objects: &mut [Object]) {
        for &object in objects.iter() {
            // SAFETY: the caller vouches for each object.
            unsafe { self.free(cache, object) };
        }
    }

    /// Its deferred frees, if it has any.
    fn rcu(self) -> Option<impl Rcu> {
        None::<Infallible>
    }
}

/// An allocator that has no caches: a cache is then only a size.
pub struct Global<'a, A>(pub &'a A);

impl<A> Clone for Global<'_, A> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<A> Copy for Global<'_, A> {}

#[inline(always)]
fn layout(size: Size) -> Layout {
    Layout::from_size_align(size.get() as usize, ALIGN)
        .expect("32 bits are within a layout's limit")
}

// SAFETY: `GlobalAlloc` makes the same promise.
unsafe impl<A: GlobalAlloc + Sync> Allocator for Global<'_, A> {
    type Cache = Size;

    fn create_cache(&self, size: Size) -> Result<Size, OutOfMemory> {
        Ok(size)
    }

    #[inline(always)]
    fn alloc(&self, &size: &Size) -> Result<Object, OutOfMemory> {
        self.kmalloc(size)
    }

    #[inline(always)]
    unsafe fn free(&self, &size: &Size, object: Object) {
        // SAFETY: `alloc` asked for the object with this size.
        unsafe { self.kfree(object, size) }
    }

    #[inline(always)]
    fn kmalloc(&self, size: Size) -> Result<Object, OutOfMemory> {
        // SAFETY: the size is not zero.
        NonNull::new(unsafe { self.0.alloc(layout(size)) }).ok_or(OutOfMemory)
    }

    #[inline(always)]
    unsafe fn kfree(&self, object: Object, size: Size) {
        // SAFETY: `kmalloc` allocated the object with this layout.
        unsafe { self.0.dealloc(object.as_ptr(), layout(size)) }
    }
}
