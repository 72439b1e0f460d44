//! The proof that a job has left the heap as it found it.

use alloc::format;

use super::Outcome;
use crate::memory::HEAP;

/// Runs `work`, which must free all that it allocates, and checks the heap afterwards.
pub fn audited(work: impl FnOnce() -> Outcome) -> Outcome {
    HEAP.reclaim();
    let before = HEAP.memory();
    work()?;
    HEAP.reclaim();
    let after = HEAP.memory();

    println!("\nStill allocated, by the kernel itself\n{}", HEAP.leaks());
    println!("Free pages of {}: {} before, {} after", before.total, before.free, after.free);
    if let reports @ 1.. = HEAP.hooks().reports() {
        return Err(format!("the heap reported {reports} bugs").into());
    }
    HEAP.check()?;
    if after.free != before.free {
        return Err("not every page came back".into());
    }
    println!("Every page came back, and the heap's invariants hold.");
    Ok(())
}
