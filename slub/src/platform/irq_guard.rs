//! Two ways to be alone with a CPU's data: mask its interrupts, or swap in one step.

use core::fmt;
use core::marker::PhantomData;

use super::Platform;
use crate::sync::Pair;
use crate::{CpuId, NodeId, PairValue};

/// Proof that interrupts are masked: the holder stays on its CPU, and has that CPU's data to itself.
#[doc(alias = "local_lock_irqsave")]
pub(crate) struct IrqGuard<'a, P: Platform + ?Sized> {
    platform: &'a P,
    state: P::InterruptState,
    not_send: PhantomData<*const ()>,
}

impl<'a, P: Platform + ?Sized> IrqGuard<'a, P> {
    #[inline(always)]
    pub fn new(platform: &'a P) -> Self {
        Self { platform, state: platform.mask_interrupts(), not_send: PhantomData }
    }

    #[inline(always)]
    pub fn platform(&self) -> &'a P {
        self.platform
    }

    #[inline(always)]
    pub fn cpu(&self) -> CpuId {
        self.platform.cpu()
    }

    #[inline]
    pub fn node(&self) -> NodeId {
        self.platform.node_of(self.cpu())
    }
}

impl<P: Platform + ?Sized> Drop for IrqGuard<'_, P> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: guards are locals that are never sent or swapped, so they drop newest first. A
        // masking that a callback has left open since is one that can never be undone.
        unsafe { self.platform.restore_interrupts(self.state) };
    }
}

/// A cache's free list and `tid`, of which each CPU has a copy. See
/// [`Platform::compare_exchange_on_cpu`].
pub struct CpuPair<'a, P: ?Sized> {
    platform: &'a P,
    offset: *const Pair,
}

impl<'a, P: Platform + ?Sized> CpuPair<'a, P> {
    /// # Safety
    /// For `'a`, `offset` plus any CPU's base must be that CPU's pair.
    #[inline(always)]
    pub(crate) unsafe fn new(platform: &'a P, offset: *const Pair) -> Self {
        Self { platform, offset }
    }

    /// Added to a CPU's [`cpu_base`](Platform::cpu_base), with wrapping, this is the address of that
    /// CPU's copy: a [`PairValue`], aligned to 16 bytes.
    #[inline(always)]
    pub fn offset(&self) -> *mut PairValue {
        self.offset.cast_mut().cast()
    }

    /// The compare-and-swap that works on any machine: plain loads and stores, interrupts masked.
    #[inline(always)]
    pub fn compare_exchange_masked(self, old: PairValue, new: PairValue) -> bool {
        let _irq = IrqGuard::new(self.platform);
        // SAFETY: this is the address that `new` was promised.
        let pair = unsafe { &*self.offset.wrapping_byte_add(self.platform.cpu_base()) };
        let unchanged = pair.get() == old;
        if unchanged {
            pair.set(new);
        }
        unchanged
    }
}

impl<P: ?Sized> fmt::Debug for CpuPair<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CpuPair").field("offset", &self.offset).finish_non_exhaustive()
    }
}
