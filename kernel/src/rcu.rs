//! Grace periods, by epochs.
//!
//! Starting a period opens a new epoch. A reader notes the epoch in which it began, so a period is
//! over once no CPU shows an earlier one. Readers run with interrupts masked, which keeps each on
//! its CPU.

use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use smp::interrupts::without_interrupts;
use smp::{Cpu, PerCpu, per_cpu};

/// Later than every epoch.
const NOT_READING: usize = usize::MAX;

static EPOCH: AtomicUsize = AtomicUsize::new(0);
static READING_SINCE: PerCpu<AtomicUsize> = per_cpu!(AtomicUsize::new(NOT_READING));

/// The kernel's grace periods.
pub struct Rcu;

impl Rcu {
    /// Runs `reader` as a read-side critical section, which must not block. They may nest.
    #[doc(alias = "rcu_read_lock")]
    pub fn read<R>(reader: impl FnOnce() -> R) -> R {
        without_interrupts(|| {
            let since = READING_SINCE.local();
            let outer = since.fetch_min(EPOCH.load(SeqCst), SeqCst);
            let result = reader();
            since.store(outer, SeqCst);
            result
        })
    }
}

// SAFETY: a reader that was running at `begin` shows an epoch before the one that `begin` opened.
unsafe impl slub::GracePeriods for Rcu {
    fn begin(&self) -> usize {
        EPOCH.fetch_add(1, SeqCst) + 1
    }

    fn has_ended(&self, period: usize) -> bool {
        Cpu::all().all(|cpu| READING_SINCE[cpu].load(SeqCst) >= period)
    }
}
