//! The per-CPU run queues.

use arrayvec::ArrayVec;
use smp::{Cpu, PerCpu, SpinLock, per_cpu};

use super::Affinity;
use super::thread::Thread;

/// One queue must be able to hold all of the machine's threads.
const THREAD_LIMIT: usize = 4 * Cpu::LIMIT;

struct Queue {
    ready: ArrayVec<&'static Thread, THREAD_LIMIT>,
    /// The CPU has found nothing to run, and has not been woken since.
    is_idle: bool,
    is_online: bool,
}

impl Queue {
    /// True means that its CPU has to be woken.
    fn push(&mut self, thread: &'static Thread) -> bool {
        assert!(self.ready.try_push(thread).is_ok(), "more than {THREAD_LIMIT} threads");
        core::mem::take(&mut self.is_idle)
    }
}

static QUEUES: PerCpu<SpinLock<Queue>> = per_cpu!(SpinLock::new(Queue {
    ready: ArrayVec::new_const(),
    is_idle: false,
    is_online: true
}));

/// Queues `thread` where it is pinned, or else on the first online CPU from `preferred` on.
pub(super) fn push(preferred: Cpu, thread: &'static Thread) {
    let (first, is_pinned) = match thread.affinity.get() {
        Affinity::Pinned(cpu) => (cpu, true),
        Affinity::Any | Affinity::Roaming => (preferred, false),
    };
    for cpu in Cpu::all().cycle().skip(first.index()) {
        let offer = |queue: &mut Queue| (is_pinned || queue.is_online).then(|| queue.push(thread));
        match QUEUES[cpu].with(offer) {
            Some(true) => return smp::wake(cpu),
            Some(false) => return,
            None => {}
        }
    }
}

/// Marks `cpu` as online or offline. An offline CPU takes only threads that are pinned to it.
pub(super) fn set_online(cpu: Cpu, is_online: bool) {
    QUEUES[cpu].with(|queue| queue.is_online = is_online);
}

/// This CPU's next thread. If there is none, the next [`push`] wakes the CPU.
pub(super) fn pop() -> Option<&'static Thread> {
    QUEUES.local().with(|queue| {
        queue.is_idle = queue.ready.is_empty();
        queue.ready.pop_at(0)
    })
}

/// Whether this CPU's run queue has a thread in it.
pub(super) fn has_runnable() -> bool {
    QUEUES.local().with(|queue| !queue.ready.is_empty())
}
