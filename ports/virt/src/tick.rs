//! Timer interrupts, for as long as a task wants them.

use core::ptr;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use crate::{arch, cpus};

/// Short, so that many interrupts land within the few instructions of a fast path.
const PERIOD: Duration = Duration::from_micros(200);

/// What each CPU calls in a timer interrupt, or null.
static HANDLERS: [AtomicPtr<&dyn Fn()>; cpus::LIMIT] =
    [const { AtomicPtr::new(ptr::null_mut()) }; _];

/// Runs `task`, while this CPU's timer interrupts it with `handler`.
pub fn during(handler: &(dyn Fn() + Sync), task: impl FnOnce()) {
    let (slot, handler): (_, &dyn Fn()) = (&HANDLERS[arch::this_cpu().index()], handler);
    slot.store((&raw const handler).cast_mut().cast(), SeqCst);
    arch::start_timer(PERIOD);
    task();
    slot.store(ptr::null_mut(), SeqCst);
}

/// The handler of a timer interrupt.
pub fn on_timer() {
    // SAFETY: the pointer is set only within `during`, which this interrupt has suspended.
    match unsafe { HANDLERS[arch::this_cpu().index()].load(SeqCst).as_ref() } {
        Some(handler) => {
            handler();
            arch::start_timer(PERIOD);
        }
        None => arch::stop_timer(),
    }
}
