//! SplitMix64: a hash of one word, and the pseudorandom numbers that a shuffle needs.

#![forbid(unsafe_code)]

/// Scrambles `x`, so that each bit of the result depends on all of its bits (SplitMix64's finaliser).
#[inline]
pub(crate) const fn mix(x: u64) -> u64 {
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// The generator.
pub(crate) struct SplitMix64(u64);

impl SplitMix64 {
    pub const fn new(seed: u64) -> Self {
        Self(seed)
    }

    /// A number in `0..bound`, or zero if that is empty. `bound` must fit in 32 bits.
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        (((mix(self.0) >> 32) * bound as u64) >> 32) as usize
    }
}
