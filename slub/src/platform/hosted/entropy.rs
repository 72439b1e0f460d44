//! Random bits. On Linux they take no system call, which a sandbox could refuse to a new thread.

#![forbid(unsafe_code)]

use core::cell::Cell;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::{fork, ids, os};

/// A hash of the process's secret, and of what tells this call from every other.
pub(super) fn draw() -> u64 {
    std::thread_local!(static DRAWS: Cell<u64> = const { Cell::new(0) });
    if DRAWS.get() == 0 {
        // A library that is loaded again has the same secret, and counts its threads anew.
        DRAWS.set(os::clock().as_nanos() as u64);
    }
    let draws = DRAWS.replace(DRAWS.get().wrapping_add(1));
    let mut hasher = DefaultHasher::new();
    (os::secret(), fork::lineage(), ids::current(), draws).hash(&mut hasher);
    hasher.finish()
}
