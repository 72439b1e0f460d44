//! Slab scripts: lists of allocator calls, whose transcripts can be compared with Linux's.
//!
//! `docs/scripts.md` gives the format. [`Script`] and [`Line`] read it.

mod command;
mod grammar;
mod mistake;
mod text;
mod words;

pub use command::{CacheOptions, Checks, Command, Shape};
pub use grammar::USAGE;
pub use mistake::{Mistake, ScriptError};
pub use text::{Line, Script};
