//! The proof that some work has left a heap as it found it.

use alloc::boxed::Box;
use core::error::Error;
use core::fmt::Write;

use slub::{Heap, Platform};

use crate::observer::Observed;

/// Runs `work`, which must free all that it allocates, then checks `heap` and reports to `output`.
///
/// It fails if `work` does, if the heap has reported a bug or breaks an invariant, or if a page has
/// not come back. Nothing else may use the heap meanwhile.
pub fn run<P: Platform, const HARDENING: u32>(
    heap: &Heap<P, Observed<HARDENING>>,
    output: &mut dyn Write,
    work: impl FnOnce() -> Result<(), Box<dyn Error>>,
) -> Result<(), Box<dyn Error>> {
    heap.reclaim();
    let before = heap.memory();
    work()?;
    heap.reclaim();
    let after = heap.memory();

    writeln!(output, "\nLive at shutdown, the kernel's own objects included\n{}", heap.leaks())?;
    writeln!(
        output,
        "Free pages of {}: {} before, {} after",
        before.total, before.free, after.free
    )?;
    if heap.hooks().reports() > 0 {
        return Err("the heap has reported a bug".into());
    }
    heap.check()?;
    if after.free != before.free {
        return Err("not every page came back".into());
    }
    Ok(writeln!(output, "Every page came back, and the heap's invariants hold.")?)
}
