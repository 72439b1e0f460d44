//! A value of which each CPU has its own copy.
//!
//! The copies lie as far apart as the CPUs' bases do. So one number, added to any CPU's base, finds
//! that CPU's copy.

#![allow(unsafe_code)]

use core::fmt;
use core::ptr::NonNull;

use super::{Area, Env, IrqGuard, PER_CPU_STRIDE, Platform, position};
use crate::sync::{Handle, Pair};
use crate::{CpuId, PairValue};

/// A `T` on each CPU, as the number to add to a CPU's base. It is valid until its slot is freed.
#[doc(alias = "__percpu")]
pub(crate) struct PerCpu<T>(*const T);

// SAFETY: it gives out only shared references to the copies.
unsafe impl<T: Sync> Send for PerCpu<T> {}
// SAFETY: it gives out only shared references to the copies.
unsafe impl<T: Sync> Sync for PerCpu<T> {}

crate::macros::impl_copy!([T] PerCpu<T>);

/// The offset itself can be zero, but never odd, so a [`Link`](crate::sync::Link) holds it plus one.
impl<T> Handle for PerCpu<T> {
    fn into_raw(self) -> NonNull<u8> {
        NonNull::new(self.0.cast::<u8>().cast_mut().wrapping_add(1)).unwrap_or(NonNull::dangling())
    }

    unsafe fn from_raw(raw: NonNull<u8>) -> Self {
        Self(raw.as_ptr().wrapping_sub(1).cast())
    }
}

impl<T: Sync> PerCpu<T> {
    /// # Safety
    /// No copy may be asked for.
    pub const unsafe fn absent() -> Self {
        Self(core::ptr::null())
    }

    pub fn offset(self) -> *const T {
        self.0
    }

    /// The copy of the CPU that the caller is on, or was on a moment ago.
    #[doc(alias = "raw_cpu_ptr")]
    pub fn current<'a>(self, platform: &impl Platform) -> &'a T {
        // SAFETY: the sum is in the slot, which its owner keeps for as long as it uses `self`.
        unsafe { &*self.at(platform.cpu_base()) }
    }

    /// The copy that only the caller may change.
    #[doc(alias = "this_cpu_ptr")]
    pub fn local<'a>(self, irq: &'a IrqGuard<'_, impl Platform>) -> &'a T {
        self.current(irq.platform())
    }

    /// The copy of `cpu`, which its owner may be changing.
    #[doc(alias = "per_cpu_ptr")]
    pub fn of_cpu(self, env: &impl Env, cpu: CpuId) -> &T {
        assert!(cpu.index() < env.platform().cpus(), "there is no CPU {cpu}");
        // SAFETY: the slot has a copy for each of the platform's CPUs.
        unsafe { &*self.at(env.cpu_state().base_of(env.platform(), cpu)) }
    }

    /// The slot whose copy for the CPU with this `base` is at `copy`.
    ///
    /// # Safety
    /// There must be a valid `T` at the same distance from every CPU's base, for as long as it is used.
    pub unsafe fn from_copy(copy: *const T, base: usize) -> Self {
        Self(copy.wrapping_byte_sub(base))
    }

    /// Where the copy is of the CPU with this `base`.
    pub fn at(self, base: usize) -> *const T {
        self.0.wrapping_byte_add(base)
    }

    /// The `U` that lies `bytes` further on in the same slot.
    ///
    /// # Safety
    /// The slot must have one there.
    pub unsafe fn beside<U>(self, bytes: usize) -> PerCpu<U> {
        PerCpu(self.0.wrapping_byte_add(bytes).cast())
    }
}

/// A pair in an array whose elements lie [`PER_CPU_STRIDE`] apart, with a `T` in the room between.
#[repr(C, align(4096))]
pub(super) struct PerCpuEntry<T> {
    pub pair: Pair,
    pub rest: T,
}

/// The pairs that a self-test swaps.
pub(super) struct TestPairs<'a, P> {
    platform: &'a P,
    pairs: PerCpu<Pair>,
    origin: usize,
}

impl<'a, P: Platform> TestPairs<'a, P> {
    /// Those of the platform's area, unless that is not valid, or else those of `entries`.
    pub fn new<T>(platform: &'a P, entries: &'a [PerCpuEntry<T>]) -> Option<Self> {
        assert!(size_of::<PerCpuEntry<T>>() == PER_CPU_STRIDE && entries.len() >= platform.cpus());
        let origin = IrqGuard::new(platform).base_origin();
        // SAFETY: an entry starts with its pair, and without an area each CPU's base leads to its own.
        let in_entries = || unsafe { PerCpu::from_copy(entries.as_ptr().cast(), origin) };
        let pairs = Area::of(platform).ok()?.map_or_else(in_entries, |area| area.test_pairs());
        Some(Self { platform, pairs, origin })
    }

    pub fn of_cpu(&self, cpu: CpuId) -> &'a Pair {
        assert!(cpu.index() < self.platform.cpus());
        // SAFETY: the sum is that CPU's base, and its copy lasts for `'a`.
        unsafe { &*self.pairs.at(self.origin.wrapping_add(position(self.platform, cpu))) }
    }

    /// Has the platform swap this CPU's.
    pub fn swap(&self, old: PairValue, new: PairValue) -> bool {
        // SAFETY: each CPU has a copy, which lasts for `'a`.
        let pair = unsafe { CpuPair::new(self.platform, self.pairs.offset()) };
        self.platform.compare_exchange_on_cpu(pair, old, new)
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
    pub(crate) unsafe fn new(platform: &'a P, offset: *const Pair) -> Self {
        Self { platform, offset }
    }

    /// Added to a CPU's [`cpu_base`](Platform::cpu_base), with wrapping, this is the address of that
    /// CPU's copy: a [`PairValue`], aligned to 16 bytes.
    pub fn offset(&self) -> *mut PairValue {
        self.offset.cast_mut().cast()
    }

    /// The compare-and-swap that works on any machine: plain loads and stores, interrupts masked.
    pub fn compare_exchange_masked(self, old: PairValue, new: PairValue) -> bool {
        let irq = IrqGuard::new(self.platform);
        self.compare_exchange_under(&irq, old, new)
    }

    pub(crate) fn compare_exchange_under(
        self,
        _: &IrqGuard<'_, P>,
        old: PairValue,
        new: PairValue,
    ) -> bool {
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
