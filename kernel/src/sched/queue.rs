//! Each CPU's threads that are ready to run.

use arrayvec::ArrayVec;
use smp::{Cpu, PerCpu, SpinLock, per_cpu};

use super::Affinity;
use super::thread::Thread;

/// All of a machine's threads may meet on one CPU.
const THREAD_LIMIT: usize = 4 * Cpu::LIMIT;

struct Queue {
    ready: ArrayVec<&'static Thread, THREAD_LIMIT>,
    /// The CPU has found nothing to run, and has not been woken since.
    is_idle: bool,
    is_open: bool,
}

impl Queue {
    /// True means that its CPU has to be woken.
    fn push(&mut self, thread: &'static Thread) -> bool {
        assert!(self.ready.try_push(thread).is_ok(), "more than {THREAD_LIMIT} threads");
        core::mem::take(&mut self.is_idle)
    }
}

static QUEUES: PerCpu<SpinLock<Queue>> =
    per_cpu!(SpinLock::new(Queue { ready: ArrayVec::new_const(), is_idle: false, is_open: true }));

/// Queues `thread` where it is pinned, or else on the first open CPU from `preferred` on.
pub(super) fn push(preferred: Cpu, thread: &'static Thread) {
    let (first, is_pinned) = match thread.affinity.get() {
        Affinity::Pinned(cpu) => (cpu, true),
        Affinity::Settled | Affinity::Roaming => (preferred, false),
    };
    for cpu in Cpu::all().cycle().skip(first.index()) {
        let offer = |queue: &mut Queue| (is_pinned || queue.is_open).then(|| queue.push(thread));
        match QUEUES[cpu].with(offer) {
            Some(true) => return smp::wake(cpu),
            Some(false) => return,
            None => {}
        }
    }
}

/// Says whether `cpu` takes threads that are not pinned to it.
pub(super) fn set_open(cpu: Cpu, is_open: bool) {
    QUEUES[cpu].with(|queue| queue.is_open = is_open);
}

/// This CPU's next thread. If there is none, the next [`push`] wakes the CPU.
pub(super) fn pop() -> Option<&'static Thread> {
    QUEUES.local().with(|queue| {
        queue.is_idle = queue.ready.is_empty();
        queue.ready.pop_at(0)
    })
}

/// Whether a thread is waiting for this CPU.
pub(super) fn has_waiters() -> bool {
    QUEUES.local().with(|queue| !queue.ready.is_empty())
}
