//! All that the lending of CPUs needs from outside. The model checker has its own version of this.

#![allow(unsafe_code)]

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;
pub(super) use core::sync::atomic::{AtomicU32, fence};

pub(super) use spin::mutex::{SpinMutex as Mutex, SpinMutexGuard as Guard};

use super::mappings::Mappings;
pub(super) use super::os::{barrier_on_every_thread, enable_barrier};
use super::pool::{Pool, Record};
use super::task::Task;
pub(super) use super::wait::{back_off, outwait_stores, pause};
use super::{fork, os};
use crate::CpuId;
pub(super) use crate::PER_CPU_STRIDE;
pub(super) use crate::compat::cold_path;

pub(super) const CPU_LIMIT: usize = CpuId::LIMIT;

/// Each mapping is a page.
pub(super) static RECORDS: Mappings<[Record; 31]> = Mappings::new();

std::thread_local!(static TASK: Task = const { Task::new() });

static_assertions::const_assert!(!core::mem::needs_drop::<Task>());

pub(super) fn pool() -> &'static Mutex<Pool> {
    static POOL: Mutex<Pool> = Mutex::new(Pool::new());
    &POOL
}

/// Runs `body` with the running thread's task.
#[inline(always)]
pub(super) fn with_task<R>(body: impl FnOnce(&Task) -> R) -> R {
    // SAFETY: the task has no destructor, so it lasts as long as its thread.
    body(unsafe { &*TASK.with(core::ptr::from_ref) })
}

/// Enough CPUs that threads seldom have to take one from another.
#[inline]
pub(super) fn cpus() -> usize {
    // Not a once-cell, which a `fork` could leave half initialised.
    static CPUS: AtomicUsize = AtomicUsize::new(0);
    if CPUS.load(Relaxed) == 0 {
        _ = CPUS.compare_exchange(0, (2 * os::cores()).clamp(8, CPU_LIMIT), Relaxed, Relaxed);
    }
    CPUS.load(Relaxed)
}

/// Reads a word that no other thread writes.
#[inline(always)]
pub(super) fn load_own(word: &AtomicU32) -> u32 {
    word.load(Relaxed)
}

/// Runs each time that a thread is about to ask the pool for a CPU.
pub(super) fn before_borrowing() {
    fork::stop_if_torn();
    fork::watch();
}

/// Has this thread's task ended with the thread, if the system will.
pub(super) fn notify_at_exit() {
    os::at_thread_exit(|| with_task(Task::end));
}

/// Some records that last as long as the pool, or none if the system has no memory.
pub(super) fn leak_some(make: impl Fn() -> Record) -> &'static [Record] {
    RECORDS.add(core::array::from_fn(|_| make())).map_or(&[], |records| records)
}
