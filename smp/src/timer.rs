//! Each CPU's one-shot timer, which drives both the kernel's tick and *naps*: short, timed halts.
//!
//! A periodic timer would wake idle CPUs for nothing, and on a busy host it could fire again before
//! its handler had returned.

use core::arch::asm;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use core::time::Duration;

use crate::interrupts::{self, without_interrupts};
use crate::{PerCpu, Vector, apic, clock, per_cpu};

struct Timer {
    /// The kernel waits for an expiry.
    armed: AtomicBool,
    /// A nap is using the timer.
    napping: AtomicBool,
}

static TIMERS: PerCpu<Timer> =
    per_cpu!(Timer { armed: AtomicBool::new(false), napping: AtomicBool::new(false) });

/// Has this CPU's timer expire once, after `delay`, in place of any earlier setting.
pub fn arm(delay: Duration) {
    without_interrupts(|| {
        TIMERS.local().armed.store(true, Relaxed);
        apic::set_timer(clock::apic_ticks(delay));
    });
}

/// Stops this CPU's timer.
pub fn disarm() {
    without_interrupts(|| {
        if TIMERS.local().armed.swap(false, Relaxed) {
            apic::set_timer(0);
        }
    });
}

/// Whether the current timer interrupt is one that the kernel asked for.
pub(crate) fn take_expiry() -> bool {
    let timer = TIMERS.local();
    !timer.napping.load(Relaxed) && timer.armed.swap(false, Relaxed)
}

/// Halts this CPU for `length`, or until it is woken.
///
/// It may be called with interrupts masked. The priority register holds back every vector but
/// [`Vector::Timer`] and [`Vector::Wake`], and during a nap those do nothing. A tick that expires
/// meanwhile is delayed.
pub fn nap(length: Duration) {
    without_interrupts(|| {
        let timer = TIMERS.local();
        let (ticks, ticks_left) = (clock::apic_ticks(length), apic::ticks_left());
        timer.napping.store(true, Relaxed);
        set_priority((Vector::Timer as u8 >> 4) - 1);
        apic::set_timer(ticks);
        interrupts::enable_and_hlt();
        interrupts::disable();
        // Leave the tick at least one nap's length. If it fired at once with interrupts masked, it
        // would stay pending, and end every later nap early.
        let resumed = ticks_left.saturating_sub(ticks).max(ticks);
        apic::set_timer(if timer.armed.load(Relaxed) { resumed } else { 0 });
        set_priority(0);
        timer.napping.store(false, Relaxed);
    });
}

/// Holds back the vectors whose priority is `priority` or less.
fn set_priority(priority: u8) {
    // SAFETY: CR8 only delays interrupts.
    unsafe { asm!("mov cr8, {}", in(reg) u64::from(priority), options(nostack, preserves_flags)) };
}
