//! The interface between the atomics and a memory model.

use core::cell::Cell;
use core::sync::atomic::Ordering;

/// What an access does. A value is given as its bits.
#[derive(Clone, Copy, Debug)]
pub enum Operation {
    /// An atomic load.
    Load(Ordering),
    /// A relaxed load that is allowed to race with plain writes.
    Peek,
    /// An atomic store of this value.
    Store(Ordering, u128),
    /// A read-modify-write that stores this value.
    Update(Ordering, u128),
    /// A compare-and-swap that fails.
    FailedUpdate(Ordering),
    /// A read that is not atomic.
    Read,
    /// A write that is not atomic.
    Write,
}

/// One access to memory.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// The address of its first byte.
    pub address: usize,
    /// Its size.
    pub bytes: usize,
    /// What it does.
    pub operation: Operation,
}

/// Sees each atomic access before it is made. A value that it returns is the result of a load, or
/// what a store leaves in memory.
pub type Observer = fn(Access) -> Option<u128>;

thread_local! {
    static OBSERVER: Cell<Option<Observer>> = const { Cell::new(None) };
}

/// Replaces this thread's observer. While it has one, no other thread may share its atomics.
pub fn set_observer(observer: Option<Observer>) {
    OBSERVER.set(observer);
}

/// Shows an access to all of `place` to this thread's observer, if it has one.
#[inline]
pub fn observe<T: ?Sized>(place: &T, operation: Operation) -> Option<u128> {
    let (address, bytes) = (core::ptr::from_ref(place).addr(), size_of_val(place));
    report(Access { address, bytes, operation })
}

#[inline]
pub(crate) fn report(access: Access) -> Option<u128> {
    OBSERVER.get()?(access)
}
