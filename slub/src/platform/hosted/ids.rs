//! Task ids, and which of them a `fork` has left behind.

#![forbid(unsafe_code)]

use core::cell::Cell;
use core::num::NonZero;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::TaskId;

std::thread_local! {
    /// Zero until it is first asked for.
    static ID: Cell<usize> = const { Cell::new(0) };
}

/// Ids are never used again, so those up to this one are all that have been given out.
static LAST_ID: AtomicUsize = AtomicUsize::new(0);
/// In the child of a `fork`: the last id that the parent gave out, and that of the forking thread.
static LAST_INHERITED_ID: AtomicUsize = AtomicUsize::new(0);
static SURVIVOR: AtomicUsize = AtomicUsize::new(0);

/// The running thread's id, unless they have run out.
pub(super) fn current() -> Option<TaskId> {
    if ID.get() == 0 {
        ID.set(LAST_ID.fetch_update(Relaxed, Relaxed, |last| last.checked_add(1)).ok()? + 1);
    }
    NonZero::new(ID.get()).map(TaskId::new)
}

pub(super) fn has_vanished(task: TaskId) -> bool {
    let id = task.get().get();
    id <= LAST_INHERITED_ID.load(Relaxed) && id != SURVIVOR.load(Relaxed)
}

/// Marks every id but the caller's as vanished. The caller is the process's only thread.
pub(super) fn forget_others() {
    LAST_INHERITED_ID.store(LAST_ID.load(Relaxed), Relaxed);
    SURVIVOR.store(ID.get(), Relaxed);
}
