//! A lock of each CPU's own, which is taken with interrupts on and without a locked instruction.
//!
//! It keeps out only interrupt handlers, which try it and do without. A scheduler must not preempt or
//! move a thread while its CPU's lock [is held](is_held).

use core::arch::asm;

use crate::cpu::LOCAL_LOCK;

/// Takes this CPU's lock, and says whether it was free. It is one instruction, so the caller cannot
/// be moved between finding its CPU and locking it.
#[inline(always)]
pub fn try_lock() -> bool {
    // SAFETY: every CPU's GS page has this word, which only that CPU uses.
    unsafe {
        asm!("bts dword ptr gs:[{}], 0", "jc {}", const LOCAL_LOCK, label { return false }, options(nostack));
    }
    true
}

/// Releases this CPU's lock.
///
/// # Safety
/// The caller must hold it.
#[inline(always)]
pub unsafe fn unlock() {
    // SAFETY: every CPU's GS page has this word, and the caller is still on the CPU that it locked.
    unsafe {
        asm!("mov dword ptr gs:[{}], 0", const LOCAL_LOCK, options(nostack, preserves_flags))
    };
}

/// Whether this CPU's lock is held.
#[inline]
pub fn is_held() -> bool {
    let word: u32;
    // SAFETY: every CPU's GS page has this word.
    unsafe {
        asm!("mov {:e}, gs:[{}]", out(reg) word, const LOCAL_LOCK, options(nostack, readonly, preserves_flags));
    }
    word != 0
}
