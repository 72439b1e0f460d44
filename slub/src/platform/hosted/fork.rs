//! The handlers that make `fork` safe.
//!
//! A heap's spin locks are held only while interrupts are masked. So the forking thread waits until
//! no other is masked, and keeps it so until it has forked. That covers every hosted heap at once.

#![forbid(unsafe_code)]

use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

use super::primitives::with_task;
use super::task::Task;
use super::{ids, os};

/// How long a thread that forks while it is masked waits for the others.
const PATIENCE: Duration = Duration::from_secs(1);

/// This process was forked while another thread was masked, so no heap in it can be trusted.
static TORN: AtomicBool = AtomicBool::new(false);
/// The process id, in the child of a `fork`. Reading it here spares a system call.
static CHILD_ID: AtomicU32 = AtomicU32::new(0);

std::thread_local!(static OTHERS_ARE_UNMASKED: Cell<bool> = const { Cell::new(true) });

/// Registers the handlers, unless that is done. It never waits for another thread to do so, since
/// they do no harm if they are registered twice.
pub(super) extern "C" fn watch() {
    static WATCHING: AtomicBool = AtomicBool::new(false);
    if !WATCHING.load(Acquire) {
        WATCHING.fetch_or(os::at_fork(prepare, in_parent, in_child), Release);
    }
}

/// A number that differs between a process and each of its children.
pub(super) fn child_id() -> u32 {
    CHILD_ID.load(Relaxed)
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
        let began = Instant::now();
        OTHERS_ARE_UNMASKED.set(with_task(|task| task.before_fork(|| began.elapsed() > PATIENCE)));
    }
}

extern "C" fn in_parent() {
    with_task(Task::after_fork_in_parent);
}

extern "C" fn in_child() {
    TORN.fetch_or(!OTHERS_ARE_UNMASKED.get(), Relaxed);
    CHILD_ID.store(std::process::id(), Relaxed);
    ids::forget_others();
    with_task(Task::after_fork_in_child);
}
