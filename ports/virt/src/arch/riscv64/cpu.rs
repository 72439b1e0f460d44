//! This hart's number, and its interrupt mask. No `asm!` that changes the mask says `nomem`, so each
//! is a compiler barrier.

use core::arch::asm;

pub use riscv::asm::wfi as wait_for_interrupt;
use riscv::register::sstatus;
use slub::CpuId;

/// The bit of `sstatus` that lets interrupts in.
const SIE: usize = 1 << 1;

pub fn this_cpu() -> CpuId {
    let number;
    // SAFETY: it only reads `tp`, which `boot.s` has set and the compiler never uses.
    unsafe { asm!("mv {}, tp", out(reg) number, options(nomem, nostack)) };
    CpuId::new(number)
}

/// Says whether they were on.
pub fn mask_interrupts() -> bool {
    let before: usize;
    // SAFETY: masking only delays interrupts.
    unsafe { asm!("csrrci {}, sstatus, {}", out(reg) before, const SIE, options(nostack)) };
    before & SIE != 0
}

/// # Safety
/// The caller must be in no critical section.
pub unsafe fn unmask_interrupts() {
    // SAFETY: the caller relies on the mask no longer.
    unsafe { asm!("csrsi sstatus, {}", const SIE, options(nostack)) };
}

pub fn interrupts_are_on() -> bool {
    sstatus::read().sie()
}
