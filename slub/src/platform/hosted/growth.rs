//! How much a hosted heap maps at a time.
//!
//! A program that locks its memory pays for every page that is mapped, and may do so at any time.
//! So the heap grows by a quarter, and once it is large by an eighth, which keeps its regions few.

#![forbid(unsafe_code)]

use core::iter;

use super::os;

/// The bytes that one entry in the heap's table of regions stands for.
pub(super) const SECTION: usize = 64 << 20;
/// The bytes of pages in a heap's first chunks.
const FIRST_STEP: usize = 2 << 20;
/// The fewest bytes of pages that are worth a region.
const SMALLEST_STEP: usize = 64 << 10;

/// The length of a chunk that is to have about `step` bytes of pages.
fn chunk_len(step: usize) -> Option<usize> {
    if step >= SECTION {
        return step.checked_next_multiple_of(SECTION);
    }
    // Descriptors take a 64th, and the headers less than 16 KiB.
    Some((step + step / 64 + (16 << 10)).next_multiple_of(os::page_size()).min(SECTION))
}

/// The lengths to try for a chunk of `least` bytes or more, in a heap that has `size`.
///
/// The first is no more than a sixteenth of a limited address space, and each is half of the last.
pub(super) fn chunk_lens(size: usize, least: usize) -> impl Iterator<Item = usize> {
    let unasked = (size / 4).clamp(FIRST_STEP, SECTION).max(size / 8);
    let share = 1 << (os::address_space_limit() / 16).max(SMALLEST_STEP).ilog2();
    let first = unasked.max(least).min(share);
    let halve = |step: &usize| Some(step.checked_next_power_of_two()? / 2);
    let steps = iter::successors(Some(first), halve).take_while(|&step| step >= SMALLEST_STEP);
    let lens = steps.filter_map(chunk_len).take_while(move |&len| len >= least);
    lens.chain((least >= SMALLEST_STEP).then_some(least))
}
