//! The replacement for `spin` in the model checker's build of the allocator.
//!
//! [`mutex`] is that crate's own source. The rest is what that source imports, so its lock word is
//! an observed atomic, and each use of its data is an observed write.

#![no_std]

use slub_model_atomic as atomic;

/// `SpinMutex` and its guard.
#[allow(unsafe_op_in_unsafe_fn, clippy::all, clippy::undocumented_unsafe_blocks)]
pub mod mutex {
    use crate::observed_core as core;

    include!(concat!(env!("OUT_DIR"), "/mutex.rs"));
}

/// What `SpinMutex::lock` does while it waits.
pub trait RelaxStrategy {
    /// One iteration of the spin loop.
    fn relax();
}

/// Busy waiting.
pub struct Spin;

impl RelaxStrategy for Spin {
    fn relax() {
        core::hint::spin_loop();
    }
}

/// `core`, with another `UnsafeCell`.
mod observed_core {
    pub use core::{fmt, marker, mem, ops};

    pub mod cell {
        use crate::atomic::{Operation, observe};

        #[repr(transparent)]
        pub struct UnsafeCell<T: ?Sized>(core::cell::UnsafeCell<T>);

        impl<T> UnsafeCell<T> {
            pub const fn new(value: T) -> Self {
                Self(core::cell::UnsafeCell::new(value))
            }

            pub fn into_inner(self) -> T {
                self.0.into_inner()
            }
        }

        impl<T: ?Sized> UnsafeCell<T> {
            /// A mutex promises exclusive access, so even a use that only reads counts as a write.
            #[inline]
            pub fn get(&self) -> *mut T {
                observe(self, Operation::Write);
                self.0.get()
            }

            pub fn get_mut(&mut self) -> &mut T {
                self.0.get_mut()
            }
        }
    }
}
