//! The proof that a job has left the heap as it found it.

use super::Outcome;
use crate::memory::HEAP;

/// Runs `work`, which must free all that it allocates, and checks the heap afterwards.
pub fn audited(work: impl FnOnce() -> Outcome) -> Outcome {
    HEAP.reclaim();
    let before = HEAP.memory();
    work()?;
    HEAP.reclaim();
    let after = HEAP.memory();

    println!("\nLive at shutdown, the kernel's own objects included\n{}", HEAP.leaks());
    println!("Free pages of {}: {} before, {} after", before.total, before.free, after.free);
    if HEAP.hooks().reports() > 0 {
        return Err("the heap has reported a bug".into());
    }
    HEAP.check()?;
    if after.free != before.free {
        return Err("not every page came back".into());
    }
    println!("Every page came back, and the heap's invariants hold.");
    Ok(())
}
