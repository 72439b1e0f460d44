//! The timer's tick, which preempts threads. An idle CPU has none.

use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU64};
use core::time::Duration;

use smp::{Cpu, PerCpu, per_cpu};

use super::{Affinity, SwitchReason, current, queue, switch_out};

/// A roaming thread migrates at one tick in this many. The other ticks interrupt or preempt it in
/// place.
const TICKS_PER_MIGRATION: u64 = 3;

/// A tick that finds the local lock held tries again so much later. That spares each unlock a test.
const RETRY: Duration = Duration::from_micros(50);

type Callback<'a> = &'a (dyn Fn() + Sync);

static SLICE_NANOS: AtomicU64 = AtomicU64::new(1_000_000);
static CALLBACK: AtomicPtr<Callback<'static>> = AtomicPtr::new(ptr::null_mut());

struct Counts {
    ticks: AtomicU64,
    migrations: AtomicU64,
}

static COUNTS: PerCpu<Counts> =
    per_cpu!(Counts { ticks: AtomicU64::new(0), migrations: AtomicU64::new(0) });

/// How many ticks there have been, on all CPUs.
pub fn ticks() -> u64 {
    Cpu::all().map(|cpu| COUNTS[cpu].ticks.load(Relaxed)).sum()
}

/// How many of them have moved a thread to another CPU.
pub fn migrations() -> u64 {
    Cpu::all().map(|cpu| COUNTS[cpu].migrations.load(Relaxed)).sum()
}

/// Starts the time slice of the thread that is about to run on this CPU.
pub(super) fn start_slice() {
    smp::timer::arm(Duration::from_nanos(SLICE_NANOS.load(Relaxed)));
}

/// Runs `work` with a tick every `slice`, each of which calls `callback` from its interrupt.
pub fn with_ticks<R>(slice: Duration, callback: Callback<'_>, work: impl FnOnce() -> R) -> R {
    let earlier = CALLBACK.swap(ptr::from_ref(&callback).cast_mut().cast(), Release);
    assert!(earlier.is_null(), "there is room for one callback");
    let usual_slice = SLICE_NANOS.swap(slice.as_nanos() as u64, Relaxed);
    let result = work();
    SLICE_NANOS.store(usual_slice, Relaxed);
    CALLBACK.store(ptr::null_mut(), Release);
    // Wait for callbacks that are still running: a CPU serves no call while it is in one.
    smp::call_on_all(&|| {});
    result
}

/// Serves the timer's interrupt.
pub fn tick() {
    let Some(thread) = current() else { return };
    // SAFETY: `with_ticks` waits for every tick that may have seen its callback.
    if let Some(callback) = unsafe { CALLBACK.load(Acquire).as_ref() } {
        callback();
    }
    if smp::local_lock::is_held() {
        return smp::timer::arm(RETRY);
    }
    let counts = COUNTS.local();
    let is_time_to_move = counts.ticks.fetch_add(1, Relaxed).is_multiple_of(TICKS_PER_MIGRATION);
    let next = Cpu::new((Cpu::current().index() + 1) % smp::topology().cpus());
    if is_time_to_move && thread.affinity.get() == Affinity::Roaming && next != Cpu::current() {
        counts.migrations.fetch_add(1, Relaxed);
        switch_out(SwitchReason::MoveTo(next));
    } else if queue::has_runnable() {
        switch_out(SwitchReason::Yield);
    } else {
        start_slice();
    }
}
