//! `kvmalloc`: contiguous memory if it is at hand, and mapped pages if not.

use core::ptr::NonNull;

use super::{Mapper, Vmalloc};
use crate::{AllocError, Gfp, Hooks, Platform};

impl<M: Mapper, P: Platform, H: Hooks> Vmalloc<'_, M, P, H> {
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

    /// Frees what [`kvmalloc`](Self::kvmalloc), `kmalloc` or `vmalloc` gave. Null is ignored.
    ///
    /// # Safety
    /// As for [`kfree`](crate::Heap::kfree) or [`vfree`](Self::vfree), whichever it needs.
    #[track_caller]
    pub unsafe fn kvfree(&self, block: *mut u8) {
        // SAFETY: the caller gives it up, and only `vmalloc` hands out addresses of the window.
        unsafe {
            match NonNull::new(block).filter(|block| self.contains(block.addr().get())) {
                Some(block) => self.vfree(block),
                None => self.heap.kfree(block),
            }
        }
    }
}
