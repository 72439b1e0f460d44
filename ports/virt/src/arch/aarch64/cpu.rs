//! This CPU's number, and its interrupt mask. No `asm!` that changes the mask says `nomem`, so each
//! is a compiler barrier.

use core::arch::asm;

pub use aarch64_cpu::asm::wfi as wait_for_interrupt;
use aarch64_cpu::registers::{DAIF, Readable, TPIDR_EL1};
use slub::CpuId;

pub fn this_cpu() -> CpuId {
    CpuId::new(TPIDR_EL1.get() as usize)
}

/// Says whether they were on.
pub fn mask_interrupts() -> bool {
    let were_on = interrupts_are_on();
    // SAFETY: masking only delays interrupts.
    unsafe { asm!("msr daifset, #2", options(nostack)) };
    were_on
}

/// # Safety
/// The caller must be in no critical section.
pub unsafe fn unmask_interrupts() {
    // SAFETY: the caller relies on the mask no longer.
    unsafe { asm!("msr daifclr, #2", options(nostack)) };
}

pub fn interrupts_are_on() -> bool {
    !DAIF.is_set(DAIF::I)
}
