//! A value that lives in an object of a cache.

#![allow(unsafe_code)]

use core::fmt;
use core::marker::PhantomData;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use crate::{Config, Platform, RawCache};

/// Room for a `T`, which is freed when this is dropped, whatever it holds. As with `Box`, a type of
/// no size takes no object.
struct Slot<'c, T, P: Platform, C: Config> {
    object: NonNull<T>,
    cache: &'c RawCache<'c, P, C>,
}

impl<T, P: Platform, C: Config> Drop for Slot<'_, T, P, C> {
    fn drop(&mut self) {
        if size_of::<T>() > 0 {
            // SAFETY: the object is from this cache, and this slot's alone.
            unsafe { self.cache.free(self.object.cast()) };
        }
    }
}

/// Owns a `T` in a [`Cache`](crate::Cache), as `Box` does in the global allocator. It can be dropped
/// on any CPU and in any context where the `T` can.
///
/// ```
/// use slub::{Cache, CacheBox, Gfp};
/// # let heap = slub::Heap::new(slub::Hosted::new());
///
/// let names = Cache::new(&heap, "name")?;
/// let mut name = names.alloc(String::from("vm"), Gfp::KERNEL)?;
/// name.push_str("linux");
/// assert_eq!(CacheBox::into_inner(name), "vmlinux");
/// # Ok::<(), slub::CreateError>(())
/// ```
pub struct CacheBox<'c, T, P: Platform, C: Config = ()> {
    /// A field is dropped even if the value's destructor panics, so the object is never lost.
    slot: Slot<'c, T, P, C>,
    owns: PhantomData<T>,
}

// SAFETY: the box owns its value, and any CPU may free to a cache.
unsafe impl<T: Send, P: Platform, C: Config> Send for CacheBox<'_, T, P, C> {}
// SAFETY: a shared box gives out only a shared value.
unsafe impl<T: Sync, P: Platform, C: Config> Sync for CacheBox<'_, T, P, C> {}
/// Moving the box does not move the value.
impl<T, P: Platform, C: Config> Unpin for CacheBox<'_, T, P, C> {}

impl<'c, T, P: Platform, C: Config> CacheBox<'c, T, P, C> {
    /// # Safety
    /// `object` must be from `cache`, unless `T` has no size, and hold a `T` that nothing else owns.
    pub(super) unsafe fn new(cache: &'c RawCache<'c, P, C>, object: NonNull<T>) -> Self {
        Self { slot: Slot { object, cache }, owns: PhantomData }
    }

    /// Moves the value out, and frees its object.
    pub fn into_inner(this: Self) -> T {
        let this = ManuallyDrop::new(this);
        // SAFETY: the box is never dropped, so the value and the slot are each moved out once.
        unsafe { (&raw const this.slot).read().object.read() }
    }

    /// Gives up the box, for [`Cache::from_raw`](crate::Cache::from_raw) to make again.
    pub fn into_raw(this: Self) -> NonNull<T> {
        ManuallyDrop::new(this).slot.object
    }
}

impl<'c, T, P: Platform, C: Config> CacheBox<'c, MaybeUninit<T>, P, C> {
    /// Fills the box.
    pub fn write(mut this: Self, value: T) -> CacheBox<'c, T, P, C> {
        MaybeUninit::write(&mut this, value);
        // SAFETY: it was just written.
        unsafe { Self::assume_init(this) }
    }

    /// Takes the box to be filled.
    ///
    /// # Safety
    /// It must hold a valid `T`.
    pub unsafe fn assume_init(this: Self) -> CacheBox<'c, T, P, C> {
        // SAFETY: the two types have one layout, and the caller vouches for the value.
        unsafe { CacheBox::new(this.slot.cache, Self::into_raw(this).cast()) }
    }
}

impl<T, P: Platform, C: Config> Deref for CacheBox<'_, T, P, C> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the box owns a valid value.
        unsafe { self.slot.object.as_ref() }
    }
}

impl<T, P: Platform, C: Config> DerefMut for CacheBox<'_, T, P, C> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the box owns a valid value.
        unsafe { self.slot.object.as_mut() }
    }
}

impl<T, P: Platform, C: Config> Drop for CacheBox<'_, T, P, C> {
    fn drop(&mut self) {
        // SAFETY: the box owns a valid value, which is not used again.
        unsafe { self.slot.object.drop_in_place() };
    }
}

impl<T: fmt::Debug, P: Platform, C: Config> fmt::Debug for CacheBox<'_, T, P, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
