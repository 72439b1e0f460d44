//! What the host and the guest kernel say to each other.
//!
//! The initrd holds a [`Setup`] and then a [`Job`]. The kernel answers on its two consoles, and
//! with an [`Exit`].

use alloc::vec::Vec;
use core::time::Duration;

use serde::{Deserialize, Serialize};

/// The most bytes of boot options.
pub const COMMAND_LINE_LIMIT: usize = 2047;
/// The port of QEMU's `isa-debug-exit`.
pub const EXIT_PORT: u16 = 0xf4;
/// What follows the last byte of piped input, as a serial port has no end of file.
pub const END_OF_INPUT: u8 = 0x04;
/// Starts a line of the log that holds one address of a backtrace, in hexadecimal.
pub const FRAME_MARK: &str = "  at 0x";
/// Starts the cause of a failure, which runs to the end of the log.
pub const FAILURE_MARK: &str = "failed: ";
/// The CPUs of [`Job::Counters`].
pub const COUNTING_CPUS: usize = 4;

/// What the kernel must know before it has a heap.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Setup {
    /// So much of each node is kept from the kernel's heap, for a heap of the job's own.
    pub spare_bytes: u64,
}

/// What the kernel does once it is up.
#[derive(Debug, Serialize, Deserialize)]
pub enum Job<'a> {
    /// Replays a trace, runs the stress, and checks that every page comes back.
    Replay {
        /// What to call the trace.
        name: &'a str,
        /// An encoded [`Trace`](crate::trace::Trace).
        trace: &'a [u8],
        /// Whether to print the heap's [events](crate::tracefs) during the replay.
        print_events: bool,
        /// Whether to print the heap's [archive](crate::export::archive) after `slabinfo`.
        export: bool,
    },
    /// Runs the [torture](crate::torture), and checks that every page comes back.
    Torture {
        /// For how long.
        length: Duration,
        /// What its choices follow from.
        seed: u64,
    },
    /// Fragments memory, and then allocates 64 MiB of it.
    Kvmalloc,
    /// Measures an allocator in the [spare](Setup::spare_bytes) memory, and prints its samples.
    Bench(crate::bench::Plan),
    /// Prints the transcript of a [script](crate::script).
    Script {
        /// What to call the script.
        name: &'a str,
        /// Its text.
        text: &'a str,
    },
    /// Runs the [shell](crate::shell) on the serial port.
    Shell {
        /// The terminal's width, or `None` for a pipe.
        columns: Option<u16>,
    },
    /// Goes wrong on purpose.
    Crash(Crash),
    /// Increments counters whose sharing is known, on [`COUNTING_CPUS`] CPUs, and prints samples.
    Counters,
}

/// A way to go wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Crash {
    /// A failed assertion.
    Panic,
    /// A write through a null pointer.
    PageFault,
    /// Recursion without end.
    StackOverflow,
    /// An exception with no table to handle it.
    TripleFault,
    /// A wait for nothing.
    Hang,
    /// An object that is never freed.
    Leak,
    /// A write to a freed object of a debug cache.
    UseAfterFree,
}

/// How a run ended, as the kernel writes it to [`EXIT_PORT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Exit {
    /// The job is done, and all its checks held.
    Passed = 0x10,
    /// The log gives the cause, after [`FAILURE_MARK`].
    Failed,
    /// A panic or an exception.
    Crashed,
    /// The kernel itself could not get memory.
    OutOfMemory,
}

impl Exit {
    /// The status with which QEMU then exits.
    pub fn status(self) -> i32 {
        (self as i32) << 1 | 1
    }

    /// The kernel's word behind QEMU's exit status, if there was one. No status of QEMU's own, such
    /// as the 0 of a triple fault, is among these.
    pub fn from_status(status: i32) -> Option<Self> {
        [Self::Passed, Self::Failed, Self::Crashed, Self::OutOfMemory]
            .into_iter()
            .find(|&exit| status == exit.status())
    }
}

/// The initrd was not made by [`Job::encode`].
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the initrd holds no job; boot this kernel with `cargo xtask qemu`")]
pub struct NoJob;

impl Setup {
    /// The start of `initrd`, and the rest for [`Job::decode`]. It allocates nothing.
    pub fn decode(initrd: &[u8]) -> Result<(Self, &[u8]), NoJob> {
        postcard::take_from_bytes(initrd).map_err(|_| NoJob)
    }
}

impl<'a> Job<'a> {
    /// The initrd for this job.
    pub fn encode(&self, setup: Setup) -> Vec<u8> {
        postcard::to_allocvec(&(setup, self)).expect("a job is plain data")
    }

    /// Reads what follows the [`Setup`].
    pub fn decode(bytes: &'a [u8]) -> Result<Self, NoJob> {
        postcard::from_bytes(bytes).map_err(|_| NoJob)
    }
}
