//! Linux's fast path for x86-64: per-CPU data behind `GS`, swapped by one unlocked `cmpxchg16b`.
//!
//! To use it, point each CPU's `GS` base at its element of one array whose elements have
//! [`PER_CPU_STRIDE`](crate::PER_CPU_STRIDE) bytes, and keep each element's own address in its first
//! word. The rest of the element is yours. Then override two methods of [`Platform`]:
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
//!     unsafe { slub::x86_64::cpu_base() }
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

use crate::{CpuPair, PairValue, Platform};

/// This CPU's `GS` base.
///
/// # Safety
/// The first word behind `GS` must hold the `GS` base.
#[inline(always)]
pub unsafe fn cpu_base() -> usize {
    let base;
    // SAFETY: the caller vouches for the word.
    unsafe { asm!("mov {}, gs:[0]", out(reg) base, options(nostack, readonly, preserves_flags)) };
    base
}

/// `cmpxchg16b` without `lock`, as an expression that says whether it swapped.
///
/// The instruction takes the new head in `rbx`, which Rust reserves, so it is swapped in by hand.
/// Every operand is pinned to a register, or the compiler might choose `rbx` for one.
macro_rules! cmpxchg16b {
    ($operand:literal, $address:expr, $old:expr, $new:expr) => {
        'swap: {
            core::arch::asm!(
                "xchg rbx, r8",
                concat!("cmpxchg16b ", $operand),
                "mov rbx, r8",
                "jne {failed}",
                in("r9") $address,
                inout("r8") $new.head => _,
                in("rcx") $new.tag,
                inout("rax") $old.head => _,
                inout("rdx") $old.tag => _,
                failed = label {
                    core::hint::cold_path();
                    break 'swap false;
                },
                options(nostack),
            );
            true
        }
    };
}
#[cfg(feature = "std")]
pub(crate) use cmpxchg16b;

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
    unsafe { cmpxchg16b!("gs:[r9]", pair.offset(), old, new) }
}
