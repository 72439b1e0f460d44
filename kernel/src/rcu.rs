//! Grace periods, by epochs.
//!
//! A period is named after the next epoch, which the first poll opens. A reader notes the epoch in
//! which it began, so a period is over once no CPU shows an earlier one. Readers run with interrupts
//! masked, which keeps each on its CPU.
//!
//! Naming a period writes nothing, and nor does polling one that is known to be over. So CPUs that
//! defer many frees share a few writes for each batch, and none for each object.

use core::sync::atomic::{AtomicUsize, Ordering::SeqCst, fence};

use smp::interrupts::without_interrupts;
use smp::{Cpu, PerCpu, per_cpu};

/// Later than every epoch.
const NOT_READING: usize = usize::MAX;

static EPOCH: AtomicUsize = AtomicUsize::new(0);
/// The latest period that is known to be over.
static ENDED: AtomicUsize = AtomicUsize::new(0);
static READING_SINCE: PerCpu<AtomicUsize> = per_cpu!(AtomicUsize::new(NOT_READING));

/// The kernel's grace periods.
pub struct Rcu;

impl Rcu {
    /// Runs `reader` as a read-side critical section, which must not block. They may nest.
    #[doc(alias = "rcu_read_lock")]
    pub fn read<R>(reader: impl FnOnce() -> R) -> R {
        without_interrupts(|| Self::read_pinned(reader))
    }

    /// The same for a task that stays on its CPU, where no other is in such a section.
    pub fn read_pinned<R>(reader: impl FnOnce() -> R) -> R {
        let since = READING_SINCE.local();
        let outer = since.fetch_min(EPOCH.load(SeqCst), SeqCst);
        let result = reader();
        since.store(outer, SeqCst);
        result
    }
}

// SAFETY: a reader that was running at `begin` shows an epoch before the one that `begin` named.
// `ENDED` reaches a period only after that epoch has opened, and no CPU has shown an earlier one.
unsafe impl slub::GracePeriods for Rcu {
    fn begin(&self) -> usize {
        // A reader of the next epoch must see what the caller has unlinked.
        fence(SeqCst);
        EPOCH.load(SeqCst) + 1
    }

    fn has_ended(&self, period: usize) -> bool {
        if period <= ENDED.load(SeqCst) {
            return true;
        }
        EPOCH.fetch_max(period, SeqCst);
        let has_ended = Cpu::all().all(|cpu| READING_SINCE[cpu].load(SeqCst) >= period);
        if has_ended {
            ENDED.fetch_max(period, SeqCst);
        }
        has_ended
    }
}
