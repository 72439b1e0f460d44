//! Slots of per-CPU data in the area that a kernel has set aside: see [`Platform::per_cpu_area`].
//!
//! ```text
//! each CPU's part:  | SelfTest's pair | map (CPU 0's only) | units ... |
//! ```
//!
//! The map has a bit for each unit that is in use. It lies in the area itself, so that any number of
//! heaps can share one. It is changed by compare-and-swap, and needs no lock.

#![allow(unsafe_code)]

use core::ptr::NonNull;
use core::slice;

use super::{IrqGuard, PerCpu, Platform};
use crate::CpuId;
use crate::sync::{Pair, Word};

/// A slot is a whole number of these bytes, and at most 32.
const UNIT: usize = 64;
const BITS: usize = usize::BITS as usize;
const LEAST_BYTES: usize = 4096;

/// The area of a platform that has one.
pub(crate) struct Area<'a, P> {
    platform: &'a P,
    /// CPU 0's part.
    first: NonNull<[u8]>,
}

impl<'a, P: Platform> Area<'a, P> {
    /// The platform's area. It is an error if the parts differ in length, or are small or misaligned.
    pub fn of(platform: &'a P) -> Result<Option<Self>, ()> {
        let Some(first) = platform.per_cpu_area(CpuId::new(0)) else { return Ok(None) };
        let fits =
            |part: NonNull<[u8]>| part.len() == first.len() && part.cast::<Pair>().is_aligned();
        let mut parts = CpuId::all(platform.cpus()).map(|cpu| platform.per_cpu_area(cpu));
        let is_valid = first.len() >= LEAST_BYTES && parts.all(|part| part.is_some_and(fits));
        if is_valid { Ok(Some(Self { platform, first })) } else { Err(()) }
    }

    /// The pairs that every [`SelfTest`](crate::SelfTest) of this platform swaps.
    pub fn test_pairs(&self) -> PerCpu<Pair> {
        // SAFETY: each part is aligned for a pair, starts out as zeros, and keeps its first unit for this.
        unsafe { PerCpu::from_copy(self.first.as_ptr().cast(), self.first_base()) }
    }

    /// A zeroed slot of `bytes`: in the area if there is room, and else whatever the platform has.
    pub fn take(&self, bytes: usize) -> Option<PerCpu<u8>> {
        let first = self.take_units(bytes).or_else(|| self.platform.alloc_per_cpu(bytes))?;
        // SAFETY: either way, every CPU has a copy at one distance from its part, and so from its base.
        Some(unsafe { PerCpu::from_copy(first.as_ptr(), self.first_base()) })
    }

    /// CPU 0's copy of a zeroed slot of the area.
    fn take_units(&self, bytes: usize) -> Option<NonNull<u8>> {
        let ((map, start), units) = (self.map(), bytes.div_ceil(UNIT));
        let places = 0..((self.first.len() - start) / UNIT + 1).saturating_sub(units);
        let unit = places.filter(|unit| unit % BITS + units <= BITS).find(|unit| {
            let (word, bits) = (&map[unit / BITS], low_bits(units) << (unit % BITS));
            change(word, |old| (old & bits == 0).then_some(old | bits))
        })?;
        let offset = start + unit * UNIT;
        // SAFETY: the map has made these units ours, and every part has them.
        unsafe {
            for cpu in CpuId::all(self.platform.cpus()) {
                self.platform.per_cpu_area(cpu)?.cast::<u8>().add(offset).write_bytes(0, bytes);
            }
            Some(self.first.cast::<u8>().add(offset))
        }
    }

    /// # Safety
    /// `slot` must be from [`take`](Self::take) with these `bytes`, and never be used again.
    pub unsafe fn give(&self, slot: PerCpu<u8>, bytes: usize) {
        let (map, start) = self.map();
        let first = slot.at(self.first_base()).cast_mut();
        let offset = first.addr().wrapping_sub(self.first.addr().get());
        if offset >= self.first.len() {
            // SAFETY: what `take` gave outside the area is the platform's, and is not null.
            return unsafe { self.platform.free_per_cpu(NonNull::new_unchecked(first), bytes) };
        }
        let unit = (offset - start) / UNIT;
        let bits = low_bits(bytes.div_ceil(UNIT)) << (unit % BITS);
        change(&map[unit / BITS], |old| Some(old & !bits));
    }

    fn first_base(&self) -> usize {
        IrqGuard::new(self.platform).base_origin().wrapping_add(self.first.addr().get())
    }

    /// The map, and where the units start that it covers.
    fn map(&self) -> (&'a [Word], usize) {
        let words = (self.first.len() / UNIT).div_ceil(BITS);
        // SAFETY: these words are aligned, start out as zeros, and are used for nothing else.
        let map =
            unsafe { slice::from_raw_parts(self.first.byte_add(UNIT).as_ptr().cast(), words) };
        (map, UNIT + size_of_val(map).next_multiple_of(UNIT))
    }
}

fn low_bits(bits: usize) -> usize {
    usize::MAX >> (BITS - bits)
}

/// Stores what `new` makes of the word, unless that is nothing.
fn change(word: &Word, new: impl Fn(usize) -> Option<usize>) -> bool {
    loop {
        let old = word.get();
        let Some(new) = new(old) else { return false };
        if word.compare_exchange(old, new) {
            return true;
        }
    }
}
