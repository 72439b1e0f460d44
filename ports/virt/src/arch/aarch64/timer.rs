//! The generic timer's virtual counter, and each CPU's virtual timer.

use core::time::Duration;

use aarch64_cpu::asm::barrier;
use aarch64_cpu::registers::{
    CNTFRQ_EL0, CNTV_CTL_EL0, CNTV_TVAL_EL0, CNTVCT_EL0, Readable, Writeable,
};

fn hertz() -> u32 {
    CNTFRQ_EL0.get() as u32
}

pub fn now() -> Duration {
    Duration::from_secs(CNTVCT_EL0.get()) / hertz()
}

/// Interrupts this CPU from `delay` on, until the timer is started again or stopped.
pub fn start_timer(delay: Duration) {
    CNTV_TVAL_EL0.set((delay * hertz()).as_secs());
    CNTV_CTL_EL0.write(CNTV_CTL_EL0::ENABLE::SET);
    barrier::isb(barrier::SY);
}

pub fn stop_timer() {
    CNTV_CTL_EL0.write(CNTV_CTL_EL0::ENABLE::CLEAR);
    barrier::isb(barrier::SY);
}
