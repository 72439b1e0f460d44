//! The guards that give their holder a CPU's data.

#![allow(unsafe_code)]

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Deref;

use super::critical::{INSIDE, Restore};
use super::{Env, Platform, position};
use crate::{CpuId, NodeId};

/// Proof that interrupts are masked: the holder stays on its CPU, and has that CPU's data to itself.
#[doc(alias = "local_lock_irqsave")]
pub(crate) struct IrqGuard<'a, P: Platform + ?Sized> {
    platform: &'a P,
    state: P::InterruptState,
    not_send: PhantomData<*const ()>,
}

impl<'a, P: Platform + ?Sized> IrqGuard<'a, P> {
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn new(platform: &'a P) -> Self {
        Self { platform, state: platform.mask_interrupts(), not_send: PhantomData }
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn platform(&self) -> &'a P {
        self.platform
    }

    #[cfg_attr(not(slub_compact), inline(always))]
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
    #[cfg_attr(not(slub_compact), inline(always))]
    fn drop(&mut self) {
        // SAFETY: guards are locals that are never sent or swapped, so they drop newest first. A
        // masking that a callback has left open since is one that can never be undone.
        unsafe { self.platform.restore_interrupts(self.state) };
    }
}

/// Proof that the holder stays on its CPU, and has that CPU's sheaves to itself. Interrupts may be on.
/// No hook is called under it, except inside a [`CriticalSection`].
pub(crate) struct LocalLock<'a, P: Platform> {
    platform: &'a P,
    state: P::InterruptState,
    not_send: PhantomData<*const ()>,
}

impl<'a, P: Platform> LocalLock<'a, P> {
    /// It fails in an interrupt handler that has broken in on a holder.
    #[doc(alias = "local_trylock")]
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn try_new(platform: &'a P) -> Option<Self> {
        Some(Self { platform, state: platform.local_trylock()?, not_send: PhantomData })
    }

    /// This may fail for no reason, so the caller must have [`try_new`](Self::try_new) to fall back on.
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn try_fast(platform: &'a P) -> Option<Self> {
        Some(Self { platform, state: platform.local_trylock_fast()?, not_send: PhantomData })
    }
}

impl<P: Platform> Drop for LocalLock<'_, P> {
    #[cfg_attr(not(slub_compact), inline(always))]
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

/// Masked interrupts, and in a heap with callbacks the mark that tells them of it. Without
/// callbacks the mark is not even written, where an `Option` would cost each section a store.
pub(crate) struct CriticalSection<'a, E: Env> {
    mark: MaybeUninit<Restore<'a>>,
    irq: IrqGuard<'a, E::Platform>,
}

impl<E: Env> Drop for CriticalSection<'_, E> {
    #[cfg_attr(not(slub_compact), inline(always))]
    fn drop(&mut self) {
        if E::CALLBACKS {
            // SAFETY: with callbacks, `enter` has written it, and only this drops it.
            unsafe { self.mark.assume_init_drop() };
        }
    }
}

impl<'a, E: Env> Deref for CriticalSection<'a, E> {
    type Target = IrqGuard<'a, E::Platform>;

    #[cfg_attr(not(slub_compact), inline(always))]
    fn deref(&self) -> &Self::Target {
        &self.irq
    }
}

impl<'a, E: Env> CriticalSection<'a, E> {
    #[cfg_attr(not(slub_compact), inline(always))]
    pub(super) fn enter(env: &'a E) -> Self {
        let (irq, mut mark) = (env.mask(), MaybeUninit::uninit());
        if E::CALLBACKS {
            mark.write(env.cpu_state().marks.change(&irq, 0, INSIDE));
        }
        Self { mark, irq }
    }
}
