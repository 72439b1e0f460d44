//! The guards that give their holder a CPU's data.

#![allow(unsafe_code)]

use core::marker::PhantomData;

use super::{Platform, position};
use crate::{CpuId, NodeId};

/// Proof that interrupts are masked: the holder stays on its CPU, and has that CPU's data to itself.
#[doc(alias = "local_lock_irqsave")]
pub(crate) struct IrqGuard<'a, P: Platform + ?Sized> {
    platform: &'a P,
    state: P::InterruptState,
    not_send: PhantomData<*const ()>,
}

impl<'a, P: Platform + ?Sized> IrqGuard<'a, P> {
    pub fn new(platform: &'a P) -> Self {
        Self { platform, state: platform.mask_interrupts(), not_send: PhantomData }
    }

    pub fn platform(&self) -> &'a P {
        self.platform
    }

    pub fn cpu(&self) -> CpuId {
        self.platform.cpu()
    }

    /// The constant in every CPU's [`cpu_base`](Platform::cpu_base), worked out from this CPU's.
    pub fn base_origin(&self) -> usize {
        self.platform.cpu_base().wrapping_sub(position(self.platform, self.cpu()))
    }

    #[inline]
    pub fn node(&self) -> NodeId {
        self.platform.node_of(self.cpu())
    }
}

impl<P: Platform + ?Sized> Drop for IrqGuard<'_, P> {
    fn drop(&mut self) {
        // SAFETY: guards are locals that are never sent or swapped, so they drop newest first. A
        // masking that a callback has left open since is one that can never be undone.
        unsafe { self.platform.restore_interrupts(self.state) };
    }
}

/// Proof that the holder stays on its CPU, and has that CPU's sheaves to itself. Interrupts may be on.
/// No hook is called under it.
pub(crate) struct LocalLock<'a, P: Platform> {
    platform: &'a P,
    state: P::InterruptState,
    not_send: PhantomData<*const ()>,
}

impl<'a, P: Platform> LocalLock<'a, P> {
    /// It fails in an interrupt handler that has broken in on a holder.
    #[doc(alias = "local_trylock")]
    pub fn try_new(platform: &'a P) -> Option<Self> {
        Some(Self { platform, state: platform.local_trylock()?, not_send: PhantomData })
    }

    /// This may fail for no reason, so the caller must have [`try_new`](Self::try_new) to fall back on.
    pub fn try_fast(platform: &'a P) -> Option<Self> {
        Some(Self { platform, state: platform.local_trylock_fast()?, not_send: PhantomData })
    }
}

impl<P: Platform> Drop for LocalLock<'_, P> {
    fn drop(&mut self) {
        // SAFETY: it is never sent or swapped, and each masking under it is a local of a callee.
        unsafe { self.platform.local_unlock(self.state) };
    }
}

/// Proof that a CPU runs nothing: the holder has that CPU's data to itself.
#[derive(Clone, Copy)]
pub(crate) struct OfflineCpu(CpuId);

impl OfflineCpu {
    /// # Safety
    /// While this is in use, `cpu` must not use the heap, and nobody may have another for it.
    pub unsafe fn new(cpu: CpuId) -> Self {
        Self(cpu)
    }

    pub fn id(self) -> CpuId {
        self.0
    }
}
