//! Looking at a sheaf that is somebody else's.

#![allow(unsafe_code)]

use core::fmt;
use core::marker::PhantomData;

use super::Slots;
use crate::record::WORD;
use crate::{CacheSpec, sync};

const LIMIT: usize = CacheSpec::SHEAF_LIMIT;

/// The way to a sheaf's objects, which its owner may be changing. Unlike a [`SheafView`] it is small,
/// so the heap's own walks use it: a kernel's stack has no room for iterators of copies.
#[derive(Clone, Copy)]
pub(crate) struct SheafPeek<'a> {
    array: Slots,
    len: usize,
    heap: PhantomData<&'a ()>,
}

impl SheafPeek<'_> {
    /// # Safety
    /// `array` must be, or once have been, a sheaf's in a heap that outlasts the result.
    pub unsafe fn new(array: Slots, len: usize) -> Self {
        Self { array, len: len.min(LIMIT), heap: PhantomData }
    }

    /// The addresses of its objects, oldest first.
    pub fn objects(self) -> impl ExactSizeIterator<Item = usize> {
        // SAFETY: the word is inside the array, which its heap keeps mapped.
        (0..self.len)
            .map(move |index| unsafe { sync::peek(self.array.cast(), index * WORD) }.addr())
    }

    pub fn view(self) -> SheafView {
        let mut view = SheafView { objects: [0; LIMIT], len: self.len };
        view.objects.iter_mut().zip(self.objects()).for_each(|(slot, object)| *slot = object);
        view
    }
}

/// A copy of what a sheaf held.
#[derive(Clone, Copy)]
pub struct SheafView {
    objects: [usize; LIMIT],
    len: usize,
}

impl SheafView {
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
