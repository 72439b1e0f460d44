//! Linux's fast path for x86-64: per-CPU data behind `GS`, swapped by one unlocked `cmpxchg16b`.
//!
//! Each CPU's `GS` base must be in a word behind `GS`, and the bases must lie in one of two ways:
//!
//! - **A kernel with a per-CPU area** keeps its layout. It gives the heap a part of each CPU's area,
//!   at one offset from the base, through [`Platform::per_cpu_area`].
//! - **A kernel without** points `GS` at the CPU's element of an array whose elements have
//!   [`PER_CPU_STRIDE`](crate::PER_CPU_STRIDE) bytes. The heap does not touch the array.
//!
//! Then override two methods of [`Platform`]. Here the word is the first:
//!
//! ```
//! # use slub::{CpuId, CpuPair, PairValue, Platform};
//! # struct Kernel;
//! # unsafe impl Platform for Kernel {
//! # type InterruptState = ();
//! # fn cpus(&self) -> usize { 1 }
//! # fn cpu(&self) -> CpuId { CpuId::new(0) }
//! # fn mask_interrupts(&self) {}
//! # unsafe fn restore_interrupts(&self, (): ()) {}
//! # fn run_on(&self, _: CpuId, work: &(dyn Fn() + Sync)) { work() }
//! fn cpu_base(&self) -> usize {
//!     // SAFETY: boot code has set up `GS`.
//!     unsafe { slub::x86_64::cpu_base_at::<0>() }
//! }
//!
//! fn compare_exchange_on_cpu(&self, pair: CpuPair<'_, Self>, old: PairValue, new: PairValue) -> bool {
//!     // SAFETY: `cpu_base` is the `GS` base.
//!     unsafe { slub::x86_64::compare_exchange(pair, old, new) }
//! }
//! # }
//! ```

#![allow(unsafe_code)]

use core::arch::asm;

use crate::sync::cmpxchg16b;
use crate::{CpuPair, PairValue, Platform};

/// This CPU's `GS` base, from the word `OFFSET` bytes behind it.
///
/// # Safety
/// That word must hold the `GS` base.
#[doc(alias = "this_cpu_off")]
#[inline(always)]
pub unsafe fn cpu_base_at<const OFFSET: usize>() -> usize {
    let base;
    // SAFETY: the caller vouches for the word.
    unsafe {
        asm!("mov {}, gs:[{}]", out(reg) base, const OFFSET, options(nostack, readonly, preserves_flags));
    }
    base
}

/// Swaps this CPU's copy of `pair` in one instruction.
///
/// An interrupt comes before the instruction or after it, and `GS` picks the CPU at that instant,
/// so the caller needs neither `lock` nor masking.
///
/// # Safety
/// The CPU must have `cmpxchg16b`, and the platform's [`cpu_base`](Platform::cpu_base) must be the
/// `GS` base.
#[inline(always)]
pub unsafe fn compare_exchange<P: Platform>(
    pair: CpuPair<'_, P>,
    old: PairValue,
    new: PairValue,
) -> bool {
    // SAFETY: `GS` plus the offset is this CPU's pair, which is aligned, and `rbx` is put back.
    unsafe { cmpxchg16b!("cmpxchg16b gs:[r9]", pair.offset(), old, new) }
}
