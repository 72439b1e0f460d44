//! A sheaf itself, and the pair that a CPU holds.

#![allow(unsafe_code)]

use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::{fmt, slice};

use crate::cache::{CacheEnv, Object, Request, Slabs, WORD};
use crate::sync::{self, Link, Word};
use crate::{CacheSpec, Gfp};

const LIMIT: usize = CacheSpec::SHEAF_LIMIT;

#[repr(C)]
struct Array {
    objects: [MaybeUninit<Object>; LIMIT],
    len: usize,
    next: Option<Sheaf>,
}

pub(crate) const SHEAF_BYTES: usize = size_of::<Array>();

/// An array of free objects, and the sole right to it.
#[doc(alias = "slab_sheaf")]
pub(crate) struct Sheaf(NonNull<Array>);

// SAFETY: it owns its array, and any CPU may use or free the objects there.
unsafe impl Send for Sheaf {}

impl Sheaf {
    #[cfg_attr(not(slub_compact), inline(always))]
    fn array(&mut self) -> &mut Array {
        // SAFETY: a `Sheaf` owns its array.
        unsafe { self.0.as_mut() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        // SAFETY: a `Sheaf` owns its array.
        unsafe { self.0.as_ref() }.len
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn pop(&mut self) -> Option<Object> {
        let array = self.array();
        array.len = array.len.checked_sub(1)?;
        // SAFETY: slots below the length hold objects.
        Some(unsafe { array.objects[array.len].assume_init() })
    }

    /// Empties the sheaf. The objects are the caller's.
    #[inline]
    pub fn take_all(&mut self) -> &mut [Object] {
        let array = self.array();
        let len = core::mem::take(&mut array.len);
        // SAFETY: slots below the length hold objects.
        unsafe { slice::from_raw_parts_mut(array.objects.as_mut_ptr().cast(), len) }
    }

    pub fn view(&self) -> SheafView {
        // SAFETY: a `Sheaf` owns its array.
        unsafe { SheafView::copy_of(self.0, self.len()) }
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

    /// Fills an empty sheaf from the slabs, as far as memory lasts.
    #[inline]
    pub(super) fn fill_sheaf(self, sheaf: &mut Sheaf, request: Request) {
        let array = sheaf.array();
        // The length vouches for the slots below it, and `fill` returns how many it has written.
        array.len = self.fill(request, &mut array.objects[..self.cache.sheaf_capacity]);
    }

    pub(super) fn free_array(self, sheaf: Sheaf) {
        // SAFETY: `new_sheaf` got the array there, and the sheaf is its only owner.
        unsafe { self.caches().free_own(self.env.cache_set().sheaves(), sheaf.0.cast()) };
    }
}

/// A copy of what a sheaf held.
#[derive(Clone, Copy)]
pub struct SheafView {
    objects: [usize; LIMIT],
    len: usize,
}

impl SheafView {
    /// # Safety
    /// `array` must be, or once have been, an object of a heap that still exists.
    unsafe fn copy_of(array: NonNull<Array>, len: usize) -> Self {
        let mut view = Self { objects: [0; LIMIT], len: len.min(LIMIT) };
        for (index, object) in view.objects[..view.len].iter_mut().enumerate() {
            // SAFETY: the word is inside the array, whose owner may be changing it.
            *object = unsafe { sync::peek(array.cast(), index * WORD) }.addr();
        }
        view
    }

    /// The addresses of its objects. The last is the next to be handed out.
    pub fn objects(self) -> impl ExactSizeIterator<Item = usize> + Clone {
        self.objects.into_iter().take(self.len)
    }
}

impl fmt::Debug for SheafView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SheafView").field("len", &self.len).finish_non_exhaustive()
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

    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn push(&mut self, mut sheaf: Sheaf) {
        sheaf.array().next = self.top.take();
        self.top = Some(sheaf);
    }

    #[cfg_attr(not(slub_compact), inline(always))]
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

/// One CPU's two sheaves, changed only by that CPU with interrupts masked. All zeros is none.
///
/// The main sheaf's length and capacity are kept here while it is loaded, so that a hit reads one
/// cache line besides the slot, and a CPU without a sheaf needs no test of its own.
#[doc(alias = "slub_percpu_sheaves")]
#[repr(C)]
pub(crate) struct CpuSheaves {
    main: Link<NonNull<Array>>,
    len: Word,
    capacity: Word,
    spare: Link<NonNull<Array>>,
    spare_len: Word,
}

impl CpuSheaves {
    /// # Safety
    /// `index` must be below the capacity, which is zero unless a sheaf is loaded.
    #[cfg_attr(not(slub_compact), inline(always))]
    unsafe fn slot(&self, index: usize) -> NonNull<Object> {
        // SAFETY: so there is a main sheaf, and its array starts with the slots.
        unsafe { self.main.get().unwrap_unchecked().cast::<Object>().add(index) }
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn pop(&self) -> Option<Object> {
        let index = self.len.get().checked_sub(1)?;
        self.len.set(index);
        // SAFETY: slots below the length hold objects.
        Some(unsafe { self.slot(index).read() })
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn push(&self, object: Object) -> bool {
        let index = self.len.get();
        if index == self.capacity.get() {
            return false;
        }
        // SAFETY: the length never passes the capacity.
        unsafe { self.slot(index).write(object) };
        self.len.set(index + 1);
        true
    }

    /// Pops into `slots` until either runs out, and says how many.
    #[inline]
    pub fn pop_many(&self, slots: &mut [MaybeUninit<Object>]) -> usize {
        let len = self.len.get();
        let count = len.min(slots.len());
        if count > 0 {
            // SAFETY: slots below the length hold objects.
            let top = unsafe { slice::from_raw_parts(self.slot(len - count).as_ptr(), count) };
            slots
                .iter_mut()
                .zip(top.iter().rev())
                .for_each(|(slot, &object)| _ = slot.write(object));
            self.len.set(len - count);
        }
        count
    }

    /// Pushes as many of `objects` as there is room for, and says how many.
    #[inline]
    pub fn push_many(&self, objects: &[Object]) -> usize {
        let len = self.len.get();
        let count = objects.len().min(self.capacity.get() - len);
        if count > 0 {
            // SAFETY: so many slots are free above the length, and `objects` is the caller's own.
            unsafe { self.slot(len).as_ptr().copy_from_nonoverlapping(objects.as_ptr(), count) };
            self.len.set(len + count);
        }
        count
    }

    /// The object that [`pop`](Self::pop) would give.
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn top(&self) -> Option<Object> {
        // SAFETY: slots below the length hold objects.
        self.len.get().checked_sub(1).map(|index| unsafe { self.slot(index).read() })
    }

    /// Loads `new`, which holds at most `capacity` objects, as the main sheaf, and returns the old.
    #[inline]
    pub fn replace_main(&self, new: Option<Sheaf>, capacity: usize) -> Option<Sheaf> {
        let mut old = self.main.get().map(Sheaf);
        old.iter_mut().for_each(|old| old.array().len = self.len.get());
        self.len.set(new.as_ref().map_or(0, Sheaf::len));
        self.capacity.set(if new.is_some() { capacity.min(LIMIT) } else { 0 });
        self.main.set(new.map(|new| new.0));
        old
    }

    #[inline]
    pub fn replace_spare(&self, new: Option<Sheaf>) -> Option<Sheaf> {
        let old = self.spare.get().map(Sheaf);
        self.spare_len.set(new.as_ref().map_or(0, Sheaf::len));
        self.spare.set(new.map(|new| new.0));
        old
    }

    /// How many objects the spare has, if there is one.
    #[inline]
    pub fn spare_len(&self) -> Option<usize> {
        self.spare.get().map(|_| self.spare_len.get())
    }

    pub fn has_any(&self) -> bool {
        self.main.get().is_some() || self.spare.get().is_some()
    }

    /// The main sheaf and the spare. Any CPU may look.
    pub fn views(&self) -> [Option<SheafView>; 2] {
        let view = |array: &Link<NonNull<Array>>, len: &Word| {
            // SAFETY: the array was this CPU's sheaf just now, and `self` lies in the same heap.
            Some(unsafe { SheafView::copy_of(array.get()?, len.get()) })
        };
        [view(&self.main, &self.len), view(&self.spare, &self.spare_len)]
    }
}
