//! Traps, and IPIs through the firmware.

use core::arch::global_asm;

use riscv::interrupt::Trap;
use riscv::interrupt::supervisor::{self, Exception, Interrupt};
use riscv::register::{sepc, sie, sip, stval};
use sbi_rt::HartMask;

use crate::cpus::HardwareId;
use crate::{platform, tick};

global_asm!(include_str!("trap.s"), on_trap = sym on_trap);

pub fn init_this_cpu() {
    // SAFETY: `boot.s` has set the trap vector, and critical sections do not rest on `sie`.
    unsafe { sie::set_ssoft() };
}

pub fn send_ipi(HardwareId(hart): HardwareId) {
    sbi_rt::send_ipi(HartMask::from_mask_base(1, hart)).expect("the firmware sends IPIs");
}

extern "C" fn on_trap() {
    match supervisor::cause::<Interrupt, Exception>() {
        Trap::Interrupt(Interrupt::SupervisorSoft) => {
            // SAFETY: the mailbox is read afterwards, so no request is missed.
            unsafe { sip::clear_ssoft() };
            platform::on_ipi();
        }
        Trap::Interrupt(Interrupt::SupervisorTimer) => tick::on_timer(),
        cause => panic!("trap at {:#x}: {cause:?}, address {:#x}", sepc::read(), stval::read()),
    }
}
