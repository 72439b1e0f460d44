//! Memory that carries a pattern, by which a heap that hands it out twice is found out.

use core::ptr::NonNull;
use core::slice;

/// Beyond this many bytes at each end, one word in every [`STRIDE`] is marked.
const DENSE: usize = 256;
const STRIDE: usize = 512;
const WORD: usize = size_of::<u64>();

/// An allocation, filled with a pattern that depends on its stamp.
#[derive(Debug)]
#[must_use = "it has to be checked and freed"]
pub struct Marked {
    start: NonNull<u8>,
    len: usize,
    stamp: u64,
}

// SAFETY: it owns its bytes, which any CPU may use and free.
unsafe impl Send for Marked {}

impl Marked {
    /// Writes the pattern of `stamp`.
    ///
    /// # Safety
    /// The `len` bytes at `start` must be aligned to a word, and the result's until it is released.
    pub unsafe fn new(start: NonNull<u8>, len: usize, stamp: u64) -> Self {
        let marked = Self { start, len, stamp };
        marked.each_mark(|offset, mark| {
            // SAFETY: the marks lie within the bytes that the caller gave.
            unsafe { write(start.add(offset), mark, len - offset) };
        });
        marked
    }

    /// Its length.
    pub fn bytes(&self) -> usize {
        self.len
    }

    /// Its address.
    pub fn start(&self) -> NonNull<u8> {
        self.start
    }

    /// Checks the pattern, and gives the memory up to be freed.
    ///
    /// # Panics
    /// If the pattern is damaged. Nothing on that heap can be trusted any more.
    pub fn release(self) -> NonNull<u8> {
        // SAFETY: these are its own bytes.
        unsafe { self.check_copy(self.start, self.len) };
        self.start
    }

    /// Checks that the first `len` bytes of the pattern are at `copy`, and panics if not.
    ///
    /// # Safety
    /// That many bytes must be readable there, and aligned to a word.
    pub unsafe fn check_copy(&self, copy: NonNull<u8>, len: usize) {
        self.each_mark(|offset, mark| {
            // SAFETY: the caller vouches for the bytes below `len`.
            let intact = offset >= len || unsafe { holds(copy.add(offset), mark, len - offset) };
            assert!(intact, "the {len} bytes at {copy:p} were overwritten, near offset {offset}");
        });
    }

    #[inline]
    fn each_mark(&self, mut visit: impl FnMut(usize, u64)) {
        let tail = self.len.saturating_sub(DENSE) / WORD * WORD;
        let mut offset = 0;
        while offset < self.len {
            visit(offset, self.stamp.wrapping_add(offset as u64));
            offset = if (DENSE..tail).contains(&offset) {
                tail.min(offset + STRIDE)
            } else {
                offset + WORD
            };
        }
    }
}

/// Writes `mark`, or as much of it as there is `room` for.
///
/// # Safety
/// `room` bytes must be writable at `at`, which is aligned to a word.
#[inline]
unsafe fn write(at: NonNull<u8>, mark: u64, room: usize) {
    // SAFETY: passed on from the caller. The store is volatile, so that it is really made.
    unsafe {
        if room >= WORD {
            at.cast().write_volatile(mark);
        } else {
            at.as_ptr().copy_from_nonoverlapping(mark.to_ne_bytes().as_ptr(), room);
        }
    }
}

/// # Safety
/// `room` bytes must be readable at `at`, which is aligned to a word.
#[inline]
unsafe fn holds(at: NonNull<u8>, mark: u64, room: usize) -> bool {
    // SAFETY: passed on from the caller. The load is volatile, so that it is really made.
    unsafe {
        if room >= WORD {
            at.cast::<u64>().read_volatile() == mark
        } else {
            slice::from_raw_parts(at.as_ptr(), room) == &mark.to_ne_bytes()[..room]
        }
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::{panic, vec};

    use super::*;

    fn notices_a_change(len: usize, at: usize) -> bool {
        panic::catch_unwind(|| {
            let mut words = vec![0_u64; len / WORD + 1];
            let start = NonNull::from(&mut words[..]).cast::<u8>();
            // SAFETY: the vector has more than `len` bytes, and outlives the mark.
            unsafe {
                let marked = Marked::new(start, len, 0x1234_5678_9abc_def0);
                start.add(at).write(!start.add(at).read());
                marked.release();
            }
        })
        .is_err()
    }

    #[test]
    fn a_change_at_either_end_is_noticed_and_one_past_it_is_not() {
        for len in [1, 8, 13, 300, 600, 8191] {
            assert!(notices_a_change(len, 0) && notices_a_change(len, len - 1), "{len}");
            assert!(!notices_a_change(len, len), "{len}");
        }
    }
}
