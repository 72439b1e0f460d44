//! `lab`'s audit, on the kernel's own heap.

use super::Outcome;
use crate::console::Output;
use crate::memory::HEAP;

/// Runs `work`, which must free all that it allocates, and checks the heap afterwards.
pub fn audited(work: impl FnOnce() -> Outcome) -> Outcome {
    lab::audit::run(&HEAP, &mut Output, work)
}
