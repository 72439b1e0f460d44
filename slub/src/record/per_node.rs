//! A cache's way to what it has on each node.

#![allow(unsafe_code)]

use core::ptr::NonNull;

use crate::NodeId;

/// A cache's record of one kind for each node.
pub(crate) struct PerNode<T>(NonNull<[NonNull<T>]>);

// SAFETY: it stands for shared references to the records.
unsafe impl<T: Sync> Sync for PerNode<T> {}

impl<T> PerNode<T> {
    pub const NONE: Self = Self(NonNull::slice_from_raw_parts(NonNull::dangling(), 0));

    /// Adds the next node's record. The pointers are kept in `array`.
    ///
    /// # Safety
    /// `array` must be the same in each call, and have room for one more. It and `record` must stay
    /// valid for as long as `self` is used.
    pub unsafe fn push(&mut self, array: NonNull<NonNull<T>>, record: NonNull<T>) {
        // SAFETY: the caller vouches for the room.
        unsafe { array.add(self.len()).write(record) };
        self.0 = NonNull::slice_from_raw_parts(array, self.len() + 1);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn pointers(&self) -> &[NonNull<T>] {
        // SAFETY: `push` has written them, and was promised that they last.
        unsafe { self.0.as_ref() }
    }

    pub fn get(&self, node: NodeId) -> &T {
        // SAFETY: it is a `T`.
        unsafe { self.get_as(node) }
    }

    /// # Safety
    /// The record must be a `U`.
    pub unsafe fn get_as<U>(&self, node: NodeId) -> &U {
        // SAFETY: `push` was promised that the record lasts.
        unsafe { self.pointers()[node.index()].cast().as_ref() }
    }
}
