//! The `time` counter, and each hart's timer through the firmware.

use core::time::Duration;

use fdt::Fdt;
use riscv::register::{sie, time};
use spin::Once;

static HERTZ: Once<u32> = Once::new();

pub(super) fn init(tree: &Fdt<'_>) {
    let cpu = tree.cpus().next().expect("the device tree has a CPU");
    HERTZ.call_once(|| cpu.timebase_frequency().try_into().expect("time counts below 4 GHz"));
}

pub fn now() -> Duration {
    Duration::from_secs(time::read64()) / *HERTZ.wait()
}

/// Interrupts this CPU from `delay` on, until the timer is started again or stopped.
pub fn start_timer(delay: Duration) {
    let deadline = time::read64() + (delay * *HERTZ.wait()).as_secs();
    sbi_rt::set_timer(deadline).expect("the firmware has a timer");
    // SAFETY: critical sections rest on `sstatus`, which this leaves alone.
    unsafe { sie::set_stimer() };
}

pub fn stop_timer() {
    // SAFETY: it only keeps an interrupt out.
    unsafe { sie::clear_stimer() };
}
