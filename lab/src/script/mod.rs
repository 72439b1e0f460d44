//! Slab scripts: lists of allocator calls, whose transcripts can be compared with Linux's.
//!
//! `docs/scripts.md` gives the format. [`Script`] and [`Line`] read it, and a [`Session`] runs it.

mod command;
mod generate;
mod grammar;
mod mistake;
mod outcome;
mod session;
mod text;
mod words;

pub use command::{CacheOptions, Command, Shape};
pub use generate::generate;
pub use grammar::USAGE;
pub use mistake::{Mistake, ScriptError};
pub use outcome::{Outcome, Place};
#[cfg(feature = "std")]
pub use session::{Played, host_heap};
pub use session::{Session, Stopped, Variable};
pub use text::{Line, Script};
