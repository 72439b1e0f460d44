//! Masking this CPU's interrupts.
//!
//! The `x86_64` crate's way of asking whether they are on cannot be trusted in QEMU 7.2. After a
//! `cmpxchg16b`, and until the next instruction that sets the arithmetic flags, RFLAGS can read with
//! any other bits set as well, the interrupt flag among them.

use core::arch::asm;

pub use x86_64::instructions::interrupts::{disable, enable, enable_and_hlt};
use x86_64::registers::rflags::RFlags;

/// Whether interrupts are on.
#[inline]
pub fn are_enabled() -> bool {
    let flags: u64;
    // SAFETY: this changes only the arithmetic flags, and puts the stack back.
    unsafe { asm!("cmp eax, eax", "pushfq", "pop {}", out(reg) flags) };
    flags & RFlags::INTERRUPT_FLAG.bits() != 0
}

/// Runs `work` with interrupts masked. Calls may nest.
#[inline]
pub fn without_interrupts<R>(work: impl FnOnce() -> R) -> R {
    let were_on = are_enabled();
    disable();
    let result = work();
    if were_on {
        enable();
    }
    result
}
