//! What exercises an allocator. The same code runs in the guest kernel and on the host.

#![no_std]

extern crate alloc;
#[cfg(feature = "std")]
extern crate std;

pub mod audit;
pub mod bench;
pub mod export;
#[cfg(feature = "std")]
pub mod host;
pub mod job;
pub mod machine;
pub mod marked;
pub mod observer;
pub mod port;
mod printable;
pub mod replay;
pub mod rng;
pub mod script;
pub mod shell;
pub mod stress;
pub mod torture;
pub mod trace;
pub mod tracefs;

pub use printable::printable;
