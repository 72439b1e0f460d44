//! What [`Hosted`](crate::Hosted) asks of the operating system. None of it uses the global allocator.

#[cfg(unix)]
mod barrier;
#[cfg(unix)]
mod mapping;
#[cfg(not(unix))]
mod portable;
#[cfg(unix)]
mod stderr;
#[cfg(unix)]
mod threads;
#[cfg(unix)]
mod variables;

#[cfg(not(unix))]
pub(super) use portable::*;
#[cfg(unix)]
pub(super) use {barrier::*, mapping::*, stderr::*, threads::*, variables::*};
