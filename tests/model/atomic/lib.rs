//! The replacement for `portable-atomic` in the model checker's build of the allocator.
//!
//! Each operation is the real one, but is first shown to this thread's [`Observer`], with the
//! ordering that its caller wrote. With no observer, nothing else happens.

mod observer;
mod types;

pub use core::sync::atomic::Ordering;

pub use observer::{Access, Observer, Operation, observe, set_observer};
pub use types::{
    AtomicBool, AtomicPtr, AtomicU8, AtomicU32, AtomicU64, AtomicU128, AtomicUsize, peek,
    set_double_width,
};
