//! A value of which each CPU has its own copy.
//!
//! The copies lie [`PER_CPU_STRIDE`](super::PER_CPU_STRIDE) apart, as the CPUs' bases do. So one
//! number, added to any CPU's base, finds that CPU's copy.

use core::ptr::NonNull;

use super::{IrqGuard, Platform};
use crate::sync::Handle;

/// A `T` on each CPU, as the number to add to a CPU's base. It is valid until its slot is freed.
#[doc(alias = "__percpu")]
pub(crate) struct PerCpu<T>(*const T);

impl<T> Clone for PerCpu<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for PerCpu<T> {}

/// The offset itself can be zero, but never odd, so a [`Link`](crate::sync::Link) holds it plus one.
impl<T> Handle for PerCpu<T> {
    #[inline(always)]
    fn into_raw(self) -> NonNull<u8> {
        NonNull::new(self.0.cast::<u8>().cast_mut().wrapping_add(1)).unwrap_or(NonNull::dangling())
    }

    #[inline(always)]
    unsafe fn from_raw(raw: NonNull<u8>) -> Self {
        Self(raw.as_ptr().wrapping_sub(1).cast())
    }
}

impl<T: Sync> PerCpu<T> {
    #[inline(always)]
    pub fn offset(self) -> *const T {
        self.0
    }

    /// The copy of the CPU that the caller is on, or was on a moment ago.
    #[doc(alias = "raw_cpu_ptr")]
    #[inline(always)]
    pub fn current<'a>(self, platform: &impl Platform) -> &'a T {
        // SAFETY: the sum is in the slot, which its owner keeps for as long as it uses `self`.
        unsafe { &*self.0.wrapping_byte_add(platform.cpu_base()) }
    }

    /// The copy that only the caller may change.
    #[doc(alias = "this_cpu_ptr")]
    #[inline(always)]
    pub fn local<'a>(self, irq: &'a IrqGuard<'_, impl Platform>) -> &'a T {
        self.current(irq.platform())
    }

    /// The slot whose copy for the CPU with this `base` is at `copy`.
    ///
    /// # Safety
    /// There must be a valid `T` at the same distance from every CPU's base, for as long as it is used.
    pub unsafe fn from_copy(copy: *const T, base: usize) -> Self {
        Self(copy.wrapping_byte_sub(base))
    }

    /// Where the copy is of the CPU with this `base`.
    #[inline(always)]
    pub fn at(self, base: usize) -> *const T {
        self.0.wrapping_byte_add(base)
    }

    /// The `U` that lies `bytes` further on in the same slot.
    ///
    /// # Safety
    /// The slot must have one there.
    #[inline(always)]
    pub unsafe fn beside<U>(self, bytes: usize) -> PerCpu<U> {
        PerCpu(self.0.wrapping_byte_add(bytes).cast())
    }
}
