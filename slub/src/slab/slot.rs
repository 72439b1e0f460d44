//! What each CPU keeps for one cache.
//!
//! ```text
//! | the engine's state | CpuCounts | CpuStats, if the heap counts steps |
//! ```
//!
//! A slot starts as zeros, which is a valid value of each part.

#![allow(unsafe_code)]

use super::count::CpuCounts;
use super::{CacheCtx, SlabEnv};
use crate::platform::PerCpu;
use crate::sync::Word;
use crate::{CpuId, Platform, Stat};

type CpuStats = [Word; Stat::ALL.len()];

/// The bytes in a slot.
pub(crate) const fn slot_bytes<E: SlabEnv>() -> usize {
    E::ENGINE_BYTES + size_of::<CpuCounts>() + if E::STATS { size_of::<CpuStats>() } else { 0 }
}

impl<E: SlabEnv> CacheCtx<'_, E> {
    /// The CPUs that have a slot.
    pub fn cpu_ids(self) -> impl Iterator<Item = CpuId> + use<E> {
        CpuId::all(if E::KEEPS_STOCK { self.env.platform().cpus() } else { 0 })
    }

    /// The engine's state.
    ///
    /// # Safety
    /// All zeros must be a valid `T`, and nothing may write the state of this cache as another type.
    #[inline]
    pub unsafe fn engine_state<T: Sync>(self) -> PerCpu<T> {
        assert!(size_of::<T>() <= E::ENGINE_BYTES);
        // SAFETY: an engine with state has a slot in each cache, which starts with room for it.
        unsafe { self.slot.beside(0) }
    }

    #[inline]
    pub(super) fn cpu_counts(self) -> Option<PerCpu<CpuCounts>> {
        // SAFETY: in a heap that keeps stock, each cache's slot has them there.
        E::KEEPS_STOCK.then(|| unsafe { self.slot.beside(E::ENGINE_BYTES) })
    }

    #[inline]
    pub fn stats(self) -> Option<PerCpu<CpuStats>> {
        let counts = self.cpu_counts().filter(|_| E::STATS)?;
        // SAFETY: with `STATS`, they follow the counts.
        Some(unsafe { counts.beside(size_of::<CpuCounts>()) })
    }
}
