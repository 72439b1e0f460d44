//! The running thread's task, and the pool that every thread borrows from.

use super::pool::Pool;
use super::primitives::Mutex;
use super::task::Task;

static POOL: Mutex<Pool> = Mutex::new(Pool::new());

std::thread_local!(static TASK: Task = const { Task::new(&POOL) });

static_assertions::const_assert!(!core::mem::needs_drop::<Task>());

#[inline(always)]
pub(super) fn with_task<R>(body: impl FnOnce(&Task) -> R) -> R {
    // SAFETY: the task has no destructor, so it lasts as long as its thread.
    body(unsafe { &*TASK.with(core::ptr::from_ref) })
}
