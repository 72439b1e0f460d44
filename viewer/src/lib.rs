//! A script or a trace as a page to step through.
//!
//! The real allocator runs each call. `activity` gathers its events, `mirror` reads what they
//! changed, and `story` says why. `format` keeps the differences, which the page only applies.

mod activity;
mod facts;
mod format;
mod lists;
mod mirror;
mod page;
mod recorder;
mod script;
mod story;
#[cfg(test)]
mod tests;
mod touch;
mod trace;

use anyhow::Result;
use lab::host::HostHeap;
use lab::script::Script;
use lab::trace::Trace;

pub use script::explain;
pub use trace::MOST_EVENTS;

/// The HTML of a page that steps through `script`. It needs no other file.
pub fn script_page(title: &str, script: Script<'_>) -> Result<String> {
    Ok(page::assemble(&script::record(title, script)?))
}

/// The same for `trace`, replayed on `heap`, which has started and is otherwise unused.
pub fn trace_page(title: &str, trace: &Trace<'_>, heap: &HostHeap) -> Result<String> {
    Ok(page::assemble(&trace::record(title, trace, heap)?))
}
