//! Blocks of pages that free themselves.

#![allow(unsafe_code)]

use core::fmt;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use crate::platform::Env;
use crate::{AllocError, Config, Gfp, Heap, NodeId, Order, Platform};

/// Owns a block of pages, aligned to its size, as a slice of `B`: `u8` or `MaybeUninit<u8>`.
///
/// ```
/// use slub::{Gfp, Order, PageBlock};
/// # let heap = slub::Heap::new(slub::Hosted::new());
///
/// let mut table = PageBlock::zeroed(&heap, Order::ZERO, Gfp::KERNEL, None)?;
/// table[0] = 1;
/// assert_eq!((table.len(), table[1]), (4096, 0));
/// # Ok::<(), slub::AllocError>(())
/// ```
pub struct PageBlock<'h, B, P: Platform, C: Config = ()> {
    heap: &'h Heap<P, C>,
    start: NonNull<B>,
    order: Order,
}

// SAFETY: the block owns its bytes, and any CPU may free pages.
unsafe impl<B: Send, P: Platform, C: Config> Send for PageBlock<'_, B, P, C> {}
// SAFETY: a shared block gives out only shared bytes.
unsafe impl<B: Sync, P: Platform, C: Config> Sync for PageBlock<'_, B, P, C> {}

impl<'h, P: Platform, C: Config> PageBlock<'h, u8, P, C> {
    /// A block of zeros, from `node` or else this CPU's, if it can be.
    #[track_caller]
    pub fn zeroed(
        heap: &'h Heap<P, C>,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Self, AllocError> {
        Ok(Self { heap, start: heap.alloc_pages(order, gfp | Gfp::ZERO, node)?, order })
    }
}

impl<'h, P: Platform, C: Config> PageBlock<'h, MaybeUninit<u8>, P, C> {
    /// As [`zeroed`](PageBlock::zeroed), without the zeroing.
    #[track_caller]
    pub fn uninit(
        heap: &'h Heap<P, C>,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Self, AllocError> {
        Ok(Self { heap, start: heap.alloc_pages(order, gfp, node)?.cast(), order })
    }
}

impl<B, P: Platform, C: Config> PageBlock<'_, B, P, C> {
    /// Gives up the block, for [`Heap::free_pages`] to free.
    pub fn into_raw(self) -> NonNull<u8> {
        ManuallyDrop::new(self).start.cast()
    }

    fn bytes(&self) -> NonNull<[B]> {
        NonNull::slice_from_raw_parts(self.start, Heap::<P, C>::block_bytes(self.order))
    }
}

impl<B, P: Platform, C: Config> Deref for PageBlock<'_, B, P, C> {
    type Target = [B];

    fn deref(&self) -> &[B] {
        // SAFETY: the block is ours, and both constructors leave each byte a valid `B`.
        unsafe { self.bytes().as_ref() }
    }
}

impl<B, P: Platform, C: Config> DerefMut for PageBlock<'_, B, P, C> {
    fn deref_mut(&mut self) -> &mut [B] {
        // SAFETY: as for `deref`.
        unsafe { self.bytes().as_mut() }
    }
}

impl<B, P: Platform, C: Config> Drop for PageBlock<'_, B, P, C> {
    fn drop(&mut self) {
        // SAFETY: the block is from `alloc_pages`, and ours alone.
        unsafe { self.heap.free_pages(self.start.cast()) };
    }
}

impl<B, P: Platform, C: Config> fmt::Debug for PageBlock<'_, B, P, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PageBlock").field("start", &self.start).field("order", &self.order).finish()
    }
}
