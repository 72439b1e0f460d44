//! A copy of the arena as the model knows it. Where the two differ, there was a plain write.

use std::ops::Range;
use std::ptr::NonNull;

use crate::harness::arena::Arena;

/// Ranges are offsets into the arena.
pub struct Snapshot {
    arena: NonNull<[u8]>,
    known: Vec<u8>,
}

impl Snapshot {
    /// # Safety
    /// `arena` must outlive the snapshot, and be used by this host thread alone.
    pub unsafe fn new(arena: &Arena) -> Self {
        let known = arena.bytes().to_vec();
        Self { arena: NonNull::slice_from_raw_parts(arena.start(), known.len()), known }
    }

    fn actual(&self) -> &[u8] {
        // SAFETY: `new` requires that the arena outlive `self`, and that only this thread use it.
        // No actor runs while this module holds the slice.
        unsafe { self.arena.as_ref() }
    }

    /// Where these bytes are, unless they are not in the arena.
    pub fn range_of(&self, address: usize, bytes: usize) -> Option<Range<usize>> {
        let start = address.checked_sub(self.arena.addr().get())?;
        Some(start..start + bytes).filter(|range| range.end <= self.known.len())
    }

    pub fn has_changed(&self, range: Range<usize>) -> bool {
        self.actual()[range.clone()] != self.known[range]
    }

    /// Each run of bytes that has changed.
    pub fn changes(&self) -> Vec<Range<usize>> {
        let mut runs = Vec::new();
        self.find_changes(0..self.known.len(), &mut runs);
        runs
    }

    fn find_changes(&self, range: Range<usize>, runs: &mut Vec<Range<usize>>) {
        if !self.has_changed(range.clone()) {
            return;
        }
        if range.len() > 1 {
            let middle = range.start.midpoint(range.end);
            self.find_changes(range.start..middle, runs);
            self.find_changes(middle..range.end, runs);
        } else if let Some(run) = runs.last_mut().filter(|run| run.end == range.start) {
            run.end = range.end;
        } else {
            runs.push(range);
        }
    }

    pub fn refresh(&mut self, range: Range<usize>) {
        let actual = self.actual()[range.clone()].to_vec();
        self.known[range].copy_from_slice(&actual);
    }

    /// The value of an atomic of at most a word.
    pub fn get(&self, range: Range<usize>) -> usize {
        self.known[range].iter().rev().fold(0, |value, &byte| value << 8 | usize::from(byte))
    }

    pub fn set(&mut self, range: Range<usize>, value: usize) {
        const { assert!(cfg!(target_endian = "little")) };
        self.known[range.clone()].copy_from_slice(&value.to_le_bytes()[..range.len()]);
    }
}
