//! The handlers that make `fork` safe.
//!
//! A heap's spin locks are held only while interrupts are masked. So the forking thread waits until
//! no other is masked, and keeps it so until it has forked. That covers every hosted heap at once.

#![forbid(unsafe_code)]

use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::primitives::with_task;
use super::task::Task;
use super::{ids, os, wait};
use crate::random::mix;

/// This process was forked while another thread was masked, so no heap in it can be trusted.
static TORN: AtomicBool = AtomicBool::new(false);
/// How many forks this process and those before it have begun.
static FORKS: AtomicUsize = AtomicUsize::new(0);
/// A hash of the counts at the forks that led to this process.
static LINEAGE: AtomicUsize = AtomicUsize::new(0);

std::thread_local!(static OTHERS_ARE_UNMASKED: Cell<bool> = const { Cell::new(true) });

/// Registers the handlers, unless that is done. It never waits for another thread to do so, since
/// they do no harm if they are registered twice.
pub(super) extern "C" fn watch() {
    static WATCHING: AtomicBool = AtomicBool::new(false);
    if !WATCHING.load(Acquire) {
        WATCHING.fetch_or(os::at_fork(prepare, in_parent, in_child), Release);
    }
}

/// A number that differs between a process and each of its descendants.
pub(super) fn lineage() -> usize {
    LINEAGE.load(Relaxed)
}

pub(super) fn stop_if_torn() {
    if TORN.load(Relaxed) {
        os::stop(format_args!(
            "this process cannot use the heap: it was forked from inside a call to the heap, \
             while another thread was inside one too"
        ));
    }
}

extern "C" fn prepare() {
    if !with_task(Task::is_forking) {
        OTHERS_ARE_UNMASKED.set(with_task(|task| task.before_fork(wait::PAUSES_IN_A_SECOND)));
        FORKS.fetch_add(1, Relaxed);
    }
}

extern "C" fn in_parent() {
    with_task(Task::after_fork_in_parent);
}

extern "C" fn in_child() {
    TORN.fetch_or(!OTHERS_ARE_UNMASKED.get(), Relaxed);
    LINEAGE.store(mix(lineage().wrapping_add(FORKS.load(Relaxed)) as u64) as usize, Relaxed);
    os::forget_exit_notices();
    ids::forget_others();
    with_task(Task::after_fork_in_child);
}
