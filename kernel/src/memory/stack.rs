//! A thread's stack. It comes from `vmalloc`, so an overflow hits a guard page and faults.

use core::ops::Range;
use core::ptr::NonNull;

use lab::job::Exit;
use slub::Gfp;

use super::{PAGE_BYTES, VMALLOC};
use crate::exit;

pub struct Stack {
    bottom: NonNull<u8>,
    bytes: usize,
}

impl Stack {
    /// A stack of whole pages. If memory is out, the run ends.
    pub fn new(bytes: usize) -> Self {
        let bottom = VMALLOC.vmalloc(bytes, Gfp::KERNEL);
        Self { bottom: bottom.unwrap_or_else(|_| exit::with(Exit::OutOfMemory)), bytes }
    }

    /// The address just past its highest byte.
    pub fn top(&self) -> *mut u8 {
        self.bottom.as_ptr().wrapping_add(self.bytes)
    }

    /// The guard page below it. Stack probes touch each page of a large frame, so none can skip it.
    pub fn guard(&self) -> Range<usize> {
        let bottom = self.bottom.addr().get();
        bottom - PAGE_BYTES as usize..bottom
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        // SAFETY: it is from `vmalloc`, and its thread has ended.
        unsafe { VMALLOC.vfree(self.bottom) };
    }
}
