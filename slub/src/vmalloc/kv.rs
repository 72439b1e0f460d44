//! `kvmalloc`: contiguous memory if it is at hand, and mapped pages if not.

#![forbid(unsafe_code)]

use core::ptr::NonNull;

use super::{Mapper, Vmalloc};
use crate::{AllocError, Config, Gfp, Platform};

impl<M: Mapper, P: Platform, C: Config> Vmalloc<'_, M, P, C> {
    /// [`kmalloc`](crate::Heap::kmalloc), or [`vmalloc`](Self::vmalloc) if that fails for more than
    /// a page. So the memory may not be contiguous, and is aligned to a page at most.
    #[doc(alias = "kvzalloc")]
    #[track_caller]
    pub fn kvmalloc(&self, size: usize, gfp: Gfp) -> Result<NonNull<u8>, AllocError> {
        if size <= Self::PAGE_SIZE {
            return self.heap.kmalloc(size, gfp);
        }
        // With a fallback at hand, a large block is not worth reclaim.
        match self.heap.kmalloc(size, gfp - Gfp::KERNEL) {
            Err(AllocError) => self.vmalloc(size, gfp),
            contiguous => contiguous,
        }
    }
}
