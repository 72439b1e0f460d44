//! Every way in which two CPUs touch the same memory.
//!
//! The rest of the crate shares state only through these types. Each load acquires and each store
//! releases, so there is one ordering to reason about, and on x86-64 it is a plain `mov`. Each
//! access is also a [`step`], at which the model checker may run something else.

mod atomic;
mod count;
mod lock;
mod pair;

pub(crate) use atomic::{Byte, Handle, Link, Word, peek};
pub(crate) use lock::{Guard, Lock};
pub(crate) use pair::Pair;
pub use pair::PairValue;

/// A point where a task may be interrupted, preempted or moved. It is nothing in a normal build.
#[inline(always)]
pub(crate) fn step() {
    #[cfg(slub_model)]
    {
        // SAFETY: only the model checker sets this `cfg`, and it defines a safe function of this
        // name and type.
        unsafe extern "Rust" {
            safe fn slub_model_step();
        }
        slub_model_step();
    }
}
