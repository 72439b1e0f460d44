//! Memory that can be saved and restored, so that a heap is set up once for all its schedules.

use std::alloc::{self, Layout};
use std::hash::Hasher;
use std::ptr::NonNull;
use std::slice;

/// The unit in which changes are found.
const BLOCK: usize = 512;

pub struct Arena {
    start: NonNull<u8>,
    layout: Layout,
    saved: Vec<u8>,
}

impl Arena {
    /// Zeroed memory. Its alignment makes the buddy allocator cut it up the same way in every run.
    pub fn new(bytes: usize) -> Self {
        let layout = Layout::from_size_align(bytes, bytes.next_power_of_two()).unwrap();
        assert!(bytes > 0);
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc_zeroed(layout) }).unwrap();
        Self { start, layout, saved: Vec::new() }
    }

    pub fn start(&self) -> NonNull<u8> {
        self.start
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the arena owns this memory, and only the main thread calls this, while no actor
        // runs.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.layout.size()) }
    }

    pub fn save(&mut self) {
        self.saved = self.bytes().to_vec();
    }

    /// Feeds `hasher` all that has changed since [`save`](Self::save).
    pub fn hash_changes(&self, hasher: &mut impl Hasher) {
        let blocks = self.bytes().chunks(BLOCK).zip(self.saved.chunks(BLOCK));
        for (index, (now, _)) in blocks.enumerate().filter(|(_, (now, then))| now != then) {
            hasher.write_usize(index);
            hasher.write(now);
        }
    }

    /// Undoes all that has changed since [`save`](Self::save).
    ///
    /// # Safety
    /// Whatever points into the arena must be restored too, or not used again.
    pub unsafe fn restore(&self) {
        // SAFETY: the copy is empty, or as long as the arena.
        unsafe { self.start.as_ptr().copy_from(self.saved.as_ptr(), self.saved.len()) };
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: `new` allocated it with this layout.
        unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) };
    }
}
