//! A thread's stack.

use core::ops::Range;
use core::ptr::NonNull;

use lab::job::Exit;
use slub::Gfp;

use super::HEAP;
use crate::exit;

pub struct Stack {
    bottom: NonNull<u8>,
    bytes: usize,
}

impl Stack {
    pub fn new(bytes: usize) -> Self {
        let bottom =
            HEAP.kmalloc(bytes, Gfp::KERNEL).unwrap_or_else(|_| exit::with(Exit::OutOfMemory));
        Self { bottom, bytes }
    }

    pub fn top(&self) -> *mut u8 {
        self.bottom.as_ptr().wrapping_add(self.bytes)
    }

    /// The page below it.
    pub fn guard(&self) -> Range<usize> {
        self.bottom.addr().get() - super::PAGE_BYTES as usize..self.bottom.addr().get()
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        // SAFETY: it is from `kmalloc`, and its thread has ended.
        unsafe { HEAP.kfree(self.bottom.as_ptr()) };
    }
}
