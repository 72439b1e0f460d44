//! The memory that a hosted heap has taken from the system.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;
use std::alloc::System;

use spin::mutex::SpinMutex;

use crate::Region;

/// The size of the first chunks, and the alignment of all. Each then has entries of its own in the
/// heap's table of regions.
const UNIT: usize = 64 << 20;

/// The start of each chunk.
struct Header {
    older: Option<NonNull<Header>>,
    layout: Layout,
}

struct List {
    newest: Option<NonNull<Header>>,
    bytes: usize,
}

// SAFETY: the list owns its chunks.
unsafe impl Send for List {}

pub(super) struct Chunks(SpinMutex<List>);

impl Chunks {
    pub const fn new() -> Self {
        Self(SpinMutex::new(List { newest: None, bytes: 0 }))
    }

    /// Another eighth, so that the number of regions stays small.
    pub fn grow(&self) -> Option<Region> {
        let mut list = self.0.lock();
        let layout =
            Layout::from_size_align((list.bytes / 8 + 1).next_multiple_of(UNIT), UNIT).ok()?;
        // SAFETY: the size is not zero, and the header fits in it.
        unsafe {
            let header = NonNull::new(System.alloc(layout))?.cast::<Header>();
            header.write(Header { older: list.newest.replace(header), layout });
            list.bytes += layout.size();
            Some(Region::new(header.add(1).cast().as_ptr(), layout.size() - size_of::<Header>()))
        }
    }
}

impl Drop for Chunks {
    fn drop(&mut self) {
        let mut next = self.0.get_mut().newest;
        while let Some(chunk) = next {
            // SAFETY: `grow` allocated it with the layout in its header, and its heap is gone.
            unsafe {
                let Header { older, layout } = chunk.read();
                System.dealloc(chunk.as_ptr().cast(), layout);
                next = older;
            }
        }
    }
}
