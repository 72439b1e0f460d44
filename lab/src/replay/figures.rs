//! What a replay counts. The figures are the same on any machine, however its CPUs interleave.

use core::fmt;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

use crate::trace::{Action, Object, Step, Trace};

/// The figures of a whole replay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Figures {
    /// Events in the trace, skipped ones included.
    pub events: u64,
    /// Objects allocated.
    pub allocations: u64,
    /// Frees of a live pointer.
    pub frees: u64,
    /// Those that Linux made on another CPU than the allocation.
    pub remote_frees: u64,
    /// Frees of null, or of an object older than the recording. They are skipped.
    pub unmatched_frees: u64,
    /// Allocations at a pointer that was still live. The old object is freed first.
    pub reused_pointers: u64,
    /// The highest sum of requested bytes over live objects, in file order.
    pub peak_requested_bytes: u64,
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = [
            ("events", self.events),
            ("allocations", self.allocations),
            ("frees", self.frees),
            ("remote_frees", self.remote_frees),
            ("unmatched_frees", self.unmatched_frees),
            ("reused_pointers", self.reused_pointers),
            ("peak_requested_bytes", self.peak_requested_bytes),
        ];
        rows.into_iter().try_for_each(|(name, figure)| writeln!(f, "  {name:<22}{figure:>10}"))
    }
}

/// The steps that have been taken, on all CPUs.
#[derive(Default)]
pub struct Tally {
    allocations: AtomicU64,
    local_frees: AtomicU64,
    remote_frees: AtomicU64,
    untraced_frees: AtomicU64,
}

impl Tally {
    pub fn count(&self, step: Step, object: Object) {
        let counter = match step.action {
            Action::Alloc => &self.allocations,
            Action::Free if step.cpu == object.cpu => &self.local_frees,
            Action::Free => &self.remote_frees,
            Action::UntracedFree => &self.untraced_frees,
        };
        counter.fetch_add(1, Relaxed);
    }

    pub fn figures(&self, trace: &Trace<'_>) -> Figures {
        let allocations = self.allocations.load(Relaxed);
        let remote_frees = self.remote_frees.load(Relaxed);
        let frees = self.local_frees.load(Relaxed) + remote_frees;
        let unmatched_frees = u64::from(trace.facts.unmatched_frees);
        let skipped = unmatched_frees + u64::from(trace.facts.failed_allocations);
        Figures {
            events: allocations + frees + skipped,
            allocations,
            frees,
            remote_frees,
            unmatched_frees,
            reused_pointers: self.untraced_frees.load(Relaxed),
            peak_requested_bytes: trace.peak_requested_bytes(),
        }
    }
}
