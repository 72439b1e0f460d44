//! What [`Hosted`](crate::Hosted) asks of the operating system. None of it uses the global allocator.
//!
//! A program can enter a sandbox at any time. After that any call may fail, or report success and
//! do nothing, however often it has worked.

#[cfg(unix)]
mod mapping;
#[cfg(not(unix))]
mod portable;
#[cfg(unix)]
mod process;
#[cfg(unix)]
mod threads;
#[cfg(unix)]
mod time;

#[cfg(not(unix))]
pub(super) use portable::*;
#[cfg(unix)]
pub(super) use {mapping::*, process::*, threads::*, time::*};

/// Only Linux has a barrier on every thread.
#[cfg(not(target_os = "linux"))]
pub(super) fn enable_barrier() -> bool {
    false
}
#[cfg(not(target_os = "linux"))]
pub(super) use enable_barrier as barrier_on_every_thread;

/// Writes `message` to standard error, and aborts: an allocator must not unwind.
#[cold]
pub(super) fn stop(message: core::fmt::Arguments<'_>) -> ! {
    log(message);
    std::process::abort()
}
