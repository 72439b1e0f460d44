//! What [`Hosted`](crate::Hosted) asks of the operating system. None of it uses the global allocator.

#[cfg(unix)]
mod mapping;
#[cfg(not(unix))]
mod portable;
#[cfg(unix)]
mod process;
#[cfg(unix)]
mod threads;

#[cfg(not(unix))]
pub(super) use portable::*;
#[cfg(unix)]
pub(super) use {mapping::*, process::*, threads::*};
