//! What a workload asks of an allocator that can wait for readers.

use core::convert::Infallible;
use core::ptr::NonNull;

use slub::RcuHead;

use super::Object;

/// An [`Allocator`](super::Allocator)'s deferred frees. It is a handle, as that is.
pub trait Rcu: Copy + Sync {
    /// Frees `object` once a grace period has passed.
    ///
    /// # Safety
    /// `object` is a live object of the allocator, and `head` is aligned and lies inside it.
    unsafe fn kfree_rcu(&self, object: Object, head: NonNull<RcuHead>);

    /// Frees what is ready to be freed, as a CPU does at its timer's tick.
    fn reap(&self);

    /// Waits until all that any CPU has deferred is freed.
    fn rcu_barrier(&self);
}

/// The type of the RCU that an allocator does not have.
impl Rcu for Infallible {
    unsafe fn kfree_rcu(&self, _: Object, _: NonNull<RcuHead>) {
        match *self {}
    }

    fn reap(&self) {
        match *self {}
    }

    fn rcu_barrier(&self) {
        match *self {}
    }
}
