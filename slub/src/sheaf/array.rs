//! A sheaf itself.

#![allow(unsafe_code)]

use core::mem::{MaybeUninit, offset_of};
use core::ops::Range;
use core::ptr::NonNull;
use core::slice;

use super::SheafPeek;
use crate::cache::{CacheEnv, Object, Request, Slabs};
use crate::{CacheSpec, Gfp};

pub(super) const LIMIT: usize = CacheSpec::SHEAF_LIMIT;

#[repr(C)]
struct Array {
    /// It lies under the slots, so that a free can compare with the word under the top unasked.
    next: Option<Sheaf>,
    objects: [MaybeUninit<Object>; LIMIT],
    len: usize,
}

/// The first slot of an array.
pub(super) type Slots = NonNull<Object>;

pub(crate) const SHEAF_BYTES: usize = size_of::<Array>();

/// An array of free objects, and the sole right to it.
#[doc(alias = "slab_sheaf")]
#[repr(transparent)]
pub(crate) struct Sheaf(NonNull<Array>);

// SAFETY: it owns its array, and any CPU may use or free the objects there.
unsafe impl Send for Sheaf {}

impl Sheaf {
    #[inline]
    fn slots(&self) -> Slots {
        // SAFETY: the field is within the array.
        unsafe { self.0.byte_add(offset_of!(Array, objects)).cast() }
    }

    /// The slots of a sheaf, if there is one, and its length.
    #[inline]
    pub(super) fn into_raw(sheaf: Option<Self>) -> (Option<Slots>, usize) {
        sheaf.map_or((None, 0), |sheaf| (Some(sheaf.slots()), sheaf.len()))
    }

    /// # Safety
    /// `slots` must be from [`into_raw`](Self::into_raw), be given up, and now have `len` objects.
    #[inline]
    pub(super) unsafe fn from_raw(slots: Slots, len: usize) -> Self {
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

    /// Oldest first.
    #[inline]
    pub fn objects(&self) -> &[Object] {
        // SAFETY: slots below the length hold objects.
        unsafe { slice::from_raw_parts(self.slots().as_ptr(), self.len()) }
    }

    /// Forgets the objects at `places`, and moves the later ones down.
    #[inline]
    pub fn remove(&mut self, places: Range<usize>) {
        let array = self.array();
        let len = array.len;
        assert!(places.start <= places.end && places.end <= len);
        if places.end < len {
            array.objects.copy_within(places.end..len, places.start);
        }
        array.len -= places.len();
    }

    /// Moves the objects that are `wanted` to `other`.
    pub fn move_to(&mut self, other: &mut Self, wanted: impl Fn(Object) -> bool) {
        let (objects, mut kept) = (self.take_all(), 0);
        for index in 0..objects.len() {
            if wanted(objects[index]) {
                other.push(objects[index]);
            } else {
                objects[kept] = objects[index];
                kept += 1;
            }
        }
        self.array().len = kept;
    }

    /// Empties the sheaf. The objects are the caller's.
    #[inline]
    pub fn take_all(&mut self) -> &mut [Object] {
        let array = self.array();
        let len = core::mem::take(&mut array.len);
        // SAFETY: slots below the length hold objects.
        unsafe { slice::from_raw_parts_mut(array.objects.as_mut_ptr().cast(), len) }
    }

    pub fn peek(&self) -> SheafPeek<'_> {
        // SAFETY: a `Sheaf` owns its array.
        unsafe { SheafPeek::new(self.slots(), self.len()) }
    }
}

impl<E: CacheEnv> Slabs<'_, E> {
    /// An empty sheaf. The cache of sheaves has none itself, so this does not recurse.
    pub(super) fn new_sheaf(self) -> Option<Sheaf> {
        let place = self.caches().alloc_own(self.env.cache_set().sheaves(), Gfp::NOWAIT, None);
        let array = place.ok()?.cast::<Array>();
        // SAFETY: the object is new, and that cache's objects have `SHEAF_BYTES`.
        unsafe {
            array.write(Array { objects: [MaybeUninit::uninit(); LIMIT], len: 0, next: None })
        };
        Some(Sheaf(array))
    }

    /// Fills an empty sheaf from the slabs. It makes a second slab only while it has fewer objects than `enough`.
    pub(super) fn fill_sheaf(self, sheaf: &mut Sheaf, request: Request, enough: usize) {
        let array = sheaf.array();
        // The length vouches for the slots below it, and `take_runs` returns how many it has written.
        array.len =
            self.take_runs(request, &mut array.objects[..self.cache.sheaf_capacity], enough);
    }

    pub(super) fn free_array(self, sheaf: Sheaf) {
        // SAFETY: `new_sheaf` got the array there, and the sheaf is its only owner.
        unsafe { self.caches().free_own(self.env.cache_set().sheaves(), sheaf.0.cast()) };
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
