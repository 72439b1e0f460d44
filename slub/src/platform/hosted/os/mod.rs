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
