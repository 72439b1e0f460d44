//! Objects that wait for a grace period, linked through the heads that they lend.

#![allow(unsafe_code)]

use core::fmt;
use core::ptr::NonNull;

use crate::sync::{Link, Word};

/// The room that an object lends to [`Heap::kfree_rcu`](crate::Heap::kfree_rcu), so
/// that its readers' fields stay whole.
#[doc(alias = "rcu_head")]
pub struct RcuHead {
    next: Link<NonNull<RcuHead>>,
    object: Link<NonNull<u8>>,
    period: Word,
}

impl RcuHead {
    /// A head that is not in use.
    #[inline]
    pub const fn new() -> Self {
        Self { next: Link::none(), object: Link::none(), period: Word::new(0) }
    }
}

impl Default for RcuHead {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for RcuHead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RcuHead").finish_non_exhaustive()
    }
}

/// A queue, as a ring in which the oldest head follows the newest. Each head is live, and the
/// queue's, until its object is taken.
pub(super) struct Heads {
    newest: Option<NonNull<RcuHead>>,
}

// SAFETY: the heads were given up to the heap, and any CPU may free their objects.
unsafe impl Send for Heads {}

impl Heads {
    pub const fn new() -> Self {
        Self { newest: None }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.newest.is_none()
    }

    /// # Safety
    /// `head` must be aligned and writable, and used for nothing else until `object` is taken.
    #[inline]
    pub unsafe fn push(&mut self, object: NonNull<u8>, head: NonNull<RcuHead>, period: usize) {
        // SAFETY: the caller gives up the new head, and the one before it is the queue's.
        let (new, before) = unsafe {
            head.write(RcuHead { period: Word::new(period), ..RcuHead::new() });
            (head.as_ref(), self.newest.replace(head).unwrap_or(head).as_ref())
        };
        new.object.set(Some(object));
        new.next.set(before.next.get());
        before.next.set(Some(head));
    }

    /// Takes the oldest object, if its period `has_ended`.
    #[inline]
    pub fn pop_if(&mut self, has_ended: impl FnOnce(usize) -> bool) -> Option<NonNull<u8>> {
        // SAFETY: every head of the ring is live.
        let (newest, oldest) = unsafe {
            let newest = self.newest?.as_ref();
            (newest, newest.next.get()?.as_ref())
        };
        if !has_ended(oldest.period.get()) {
            return None;
        }
        if core::ptr::eq(newest, oldest) {
            self.newest = None;
        } else {
            newest.next.set(oldest.next.get());
        }
        oldest.object.get()
    }
}
