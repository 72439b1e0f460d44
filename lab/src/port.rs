//! What the host asks of the kernel in `ports/virt`.
//!
//! The kernel reads a [`Job`] from its standard input, and ends with the status of an
//! [`Exit`](crate::job::Exit).

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

/// What the kernel does once it is up.
#[derive(Debug, Serialize, Deserialize)]
pub enum Job<'a> {
    /// Tests the platform, runs the [stress](crate::stress), and [audits](crate::audit) the heap.
    Stress,
    /// Prints the transcript of a [script](crate::script).
    Script {
        /// What to call the script.
        name: &'a str,
        /// Its text.
        text: &'a str,
    },
    /// Goes wrong on purpose, on the last CPU.
    Crash(Crash),
}

/// A way to go wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Crash {
    /// A failed assertion.
    Panic,
    /// A read from an address that has no memory.
    Trap,
    /// A wait for nothing.
    Hang,
    /// A page that is never freed.
    Leak,
}

impl<'a> Job<'a> {
    /// The kernel's input for this job.
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_allocvec(self).expect("a job is plain data")
    }

    /// Reads what [`encode`](Self::encode) wrote.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}
