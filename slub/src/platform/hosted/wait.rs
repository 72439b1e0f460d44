//! How a thread waits for another: it spins, then yields, then sleeps for longer and longer.
//!
//! A yield gives way only to threads of the same priority, so a wait must come to sleep. The sleeps
//! grow, or several waiters would fill a core between them.

#![forbid(unsafe_code)]

use core::cell::Cell;
use core::hint::spin_loop;
use core::time::Duration;

use super::{fork, os};

/// About as long as a lock is held. After that, its holder is likely not to be running.
const SPINS: u32 = 256;
const YIELDS: u32 = 32;
/// Each sleep is this much longer than the last.
const SLEEP_STEP: Duration = Duration::from_micros(10);
const LONGEST_SLEEP: Duration = Duration::from_millis(10);

/// The turns of [`pause`] that add up to a second.
pub(super) const PAUSES_IN_A_SECOND: u32 = YIELDS + 450;

/// One turn of a wait that has had `turns` before it.
pub(super) fn back_off(turns: u32) {
    match turns.checked_sub(SPINS) {
        None => spin_loop(),
        Some(pauses) => pause(pauses),
    }
}

/// The same for a wait in which spinning does not help.
pub(super) fn pause(turns: u32) {
    fork::stop_if_torn();
    match turns.checked_sub(YIELDS) {
        None => std::thread::yield_now(),
        Some(sleeps) => os::sleep((SLEEP_STEP * sleeps + SLEEP_STEP).min(LONGEST_SLEEP)),
    }
}

/// One turn of a wait of unknown age. A thread's turns mostly spin, and now and then yield or sleep.
pub(super) fn relax() {
    std::thread_local!(static TURNS: Cell<u32> = const { Cell::new(0) });
    let turns = TURNS.replace(TURNS.get().wrapping_add(1));
    if turns % SPINS == SPINS - 1 { pause(turns / SPINS % (YIELDS + 4)) } else { spin_loop() }
}

/// Waits until the stores that other threads have made so far can be seen, without their help.
///
/// A CPU buffers a store for far less than a microsecond, and no longer than to its next interrupt.
/// The spinning is enough where the system refuses to sleep.
pub(super) fn outwait_stores() {
    os::sleep(LONGEST_SLEEP);
    (0..1 << 18).for_each(|_| spin_loop());
}
