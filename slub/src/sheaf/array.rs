//! A sheaf itself.

#![allow(unsafe_code)]

use core::mem::{MaybeUninit, offset_of};
use core::panic::Location;
use core::ptr::NonNull;
use core::slice;

use super::{SheafEnv, SheafPeek};
use crate::slab::free::{Freed, free_group, take_last_group};
use crate::slab::{CacheCtx, Object, ObjectBuf};
use crate::{CacheSpec, Stat};

#[repr(C)]
struct Array {
    /// It lies just below the first slot. A free checks for a double free by reading the word below the
    /// top, and so needs no test for an empty sheaf.
    next: Option<Sheaf>,
    objects: [MaybeUninit<Object>; CacheSpec::SHEAF_LIMIT],
    /// The slots below this hold objects.
    len: usize,
}

/// The first slot of an array.
pub(crate) type Slots = NonNull<Object>;

pub(crate) const SHEAF_BYTES: usize = size_of::<Array>();

/// An array of free objects, and the sole right to it.
#[doc(alias = "slab_sheaf")]
#[repr(transparent)]
pub(crate) struct Sheaf(NonNull<Array>);

// SAFETY: it owns its array, and any CPU may use or free the objects there.
unsafe impl Send for Sheaf {}

impl Sheaf {
    /// An empty sheaf.
    pub fn new(env: &impl SheafEnv) -> Option<Self> {
        let array = env.alloc_array()?.cast::<Array>();
        // SAFETY: the memory is ours, and fits an array. Its slots may hold anything.
        unsafe {
            (&raw mut (*array.as_ptr()).next).write(None);
            (&raw mut (*array.as_ptr()).len).write(0);
        }
        Some(Self(array))
    }

    /// Returns objects to at most so many `slabs`, the newest first, but not the newest `kept`.
    #[doc(alias = "sheaf_flush_unused")]
    #[inline(never)]
    pub fn flush(&mut self, cache: CacheCtx<'_, impl SheafEnv>, kept: usize, slabs: usize) {
        let (objects, caller) = (self.take_all(), Location::caller());
        let end = objects.len() - kept;
        let mut left = end;
        for _ in 0..slabs {
            let free = |slab, group: &_| free_group(cache, slab, group);
            left = take_last_group(cache, &mut objects[..left], caller, Freed::Together, free);
            if left == 0 {
                break;
            }
        }
        if kept > 0 {
            objects.copy_within(end.., left);
        }
        self.array().len = left + kept;
        cache.count_many(Stat::SheafFlush, end - left);
    }

    /// Flushes it, and frees the array.
    #[inline(never)]
    pub fn free(mut self, cache: CacheCtx<'_, impl SheafEnv>) {
        self.flush(cache, 0, usize::MAX);
        // SAFETY: `new` got the array there, and the sheaf is its only owner.
        unsafe { cache.env.free_array(self.0.cast()) };
    }

    #[inline]
    fn slots(&self) -> Slots {
        // SAFETY: the field is within the array.
        unsafe { self.0.byte_add(offset_of!(Array, objects)).cast() }
    }

    /// The slots of a sheaf, if there is one, and its length.
    #[inline]
    pub fn into_raw(sheaf: Option<Self>) -> (Option<Slots>, usize) {
        sheaf.map_or((None, 0), |sheaf| (Some(sheaf.slots()), sheaf.len()))
    }

    /// # Safety
    /// `slots` must be from [`into_raw`](Self::into_raw), be given up, and now have `len` objects.
    #[inline]
    pub unsafe fn from_raw(slots: Slots, len: usize) -> Self {
        // SAFETY: they are that field of an array.
        let mut sheaf = Self(unsafe { slots.byte_sub(offset_of!(Array, objects)).cast() });
        sheaf.array().len = len;
        sheaf
    }

    #[inline]
    fn array(&mut self) -> &mut Array {
        // SAFETY: a `Sheaf` owns its array.
        unsafe { self.0.as_mut() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        // SAFETY: a `Sheaf` owns its array.
        unsafe { self.0.as_ref() }.len
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Object> {
        let array = self.array();
        array.len = array.len.checked_sub(1)?;
        // SAFETY: slots below the length hold objects.
        Some(unsafe { array.objects[array.len].assume_init() })
    }

    /// # Panics
    /// If it has [`CacheSpec::SHEAF_LIMIT`] objects.
    #[inline]
    pub fn push(&mut self, object: Object) {
        let array = self.array();
        array.objects[array.len].write(object);
        array.len += 1;
    }

    /// Has `fill` put up to `capacity` objects in an empty sheaf.
    #[inline]
    pub fn fill(&mut self, capacity: usize, fill: impl FnOnce(&mut ObjectBuf<'_>)) {
        let array = self.array();
        let mut buf = ObjectBuf::new(&mut array.objects[..capacity]);
        fill(&mut buf);
        array.len = buf.len();
    }

    /// Oldest first.
    #[inline]
    pub fn objects(&self) -> &[Object] {
        // SAFETY: slots below the length hold objects.
        unsafe { slice::from_raw_parts(self.slots().as_ptr(), self.len()) }
    }

    #[inline]
    fn take_all(&mut self) -> &mut [Object] {
        let array = self.array();
        let len = core::mem::take(&mut array.len);
        // SAFETY: slots below the length hold objects.
        unsafe { slice::from_raw_parts_mut(array.objects.as_mut_ptr().cast(), len) }
    }

    pub(super) fn peek(&self) -> SheafPeek<'_> {
        // SAFETY: a `Sheaf` owns its array.
        unsafe { SheafPeek::new(self.slots(), self.len()) }
    }
}

/// Sheaves, linked through themselves.
pub(super) struct SheafStack {
    top: Option<Sheaf>,
}

impl SheafStack {
    pub const fn new() -> Self {
        Self { top: None }
    }

    #[inline]
    pub fn push(&mut self, mut sheaf: Sheaf) {
        sheaf.array().next = self.top.take();
        self.top = Some(sheaf);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Sheaf> {
        let mut sheaf = self.top.take()?;
        self.top = sheaf.array().next.take();
        Some(sheaf)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Sheaf> {
        // SAFETY: the stack owns each sheaf on it.
        core::iter::successors(self.top.as_ref(), |sheaf| unsafe { sheaf.0.as_ref() }.next.as_ref())
    }
}
