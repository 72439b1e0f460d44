//! Where each live object is: how the CPU that allocates it hands it to the one that frees it.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::iter::repeat_with;
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::trace::ObjectId;

/// The table comes in pieces, since a kernel's heap serves no more than 4 MiB at once. They are too
/// large for a slab, so they stay out of the figures of the caches.
const PIECE: usize = 2048;

/// One address for each object, null unless it is live.
pub struct Slots(Vec<Box<[AtomicPtr<u8>]>>);

impl Slots {
    pub fn new(objects: usize) -> Self {
        let piece = || repeat_with(AtomicPtr::default).take(PIECE).collect();
        Self(repeat_with(piece).take(objects.div_ceil(PIECE)).collect())
    }

    pub fn fill(&self, id: ObjectId, start: NonNull<u8>) {
        self.slot(id).store(start.as_ptr(), Release);
    }

    pub fn is_filled(&self, id: ObjectId) -> bool {
        !self.slot(id).load(Relaxed).is_null()
    }

    pub fn take(&self, id: ObjectId) -> Option<NonNull<u8>> {
        NonNull::new(self.slot(id).swap(ptr::null_mut(), Acquire))
    }

    fn slot(&self, id: ObjectId) -> &AtomicPtr<u8> {
        &self.0[id.index() / PIECE][id.index() % PIECE]
    }
}
