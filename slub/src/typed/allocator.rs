//! A heap, a node and flags, as the allocator of one collection.

use core::alloc::Layout;
use core::fmt;
use core::panic::Location;
use core::ptr::NonNull;

use allocator_api2::alloc::{AllocError, Allocator};

use crate::{Gfp, Heap, Hooks, NodeId, Platform};

type Block = Result<NonNull<[u8]>, AllocError>;

/// An [`Allocator`] for `allocator-api2`'s `Vec` and `Box`, and for `hashbrown`.
///
/// ```
/// use allocator_api2::vec::Vec;
/// use slub::{Gfp, NodeId};
/// # let heap = slub::Heap::new(slub::Hosted::new());
///
/// let mut queue = Vec::new_in(heap.allocator(Gfp::KERNEL).on_node(NodeId::new(0)));
/// queue.try_reserve(3)?;
/// queue.extend([1, 2, 3]);
/// # Ok::<(), allocator_api2::collections::TryReserveError>(())
/// ```
pub struct HeapAllocator<'h, P, H = ()> {
    heap: &'h Heap<P, H>,
    gfp: Gfp,
    node: Option<NodeId>,
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// An allocator that takes from this heap with `gfp`.
    pub const fn allocator(&self, gfp: Gfp) -> HeapAllocator<'_, P, H> {
        HeapAllocator { heap: self, gfp, node: None }
    }
}

impl<P: Platform, H: Hooks> HeapAllocator<'_, P, H> {
    /// The same, from `node` if it can be.
    #[must_use]
    pub const fn on_node(self, node: NodeId) -> Self {
        Self { node: Some(node), ..self }
    }

    #[inline]
    fn alloc(&self, layout: Layout, extra: Gfp) -> Block {
        let block = self.heap.alloc_layout(layout, self.gfp | extra, self.node, Location::caller());
        Ok(NonNull::slice_from_raw_parts(block.map_err(|_| AllocError)?, layout.size()))
    }

    /// # Safety
    /// `block` must be live, and from this allocator with the layout `old`.
    unsafe fn resize(&self, block: NonNull<u8>, old: Layout, new: Layout, extra: Gfp) -> Block {
        let kept = old.size().min(new.size());
        // SAFETY: the block is the caller's. In place it has room for `new`, and if it moves, both
        // blocks have the bytes that are kept.
        unsafe {
            if self.heap.resize_in_place(block, old, new) {
                if (self.gfp | extra).contains(Gfp::ZERO) {
                    block.add(kept).write_bytes(0, new.size() - kept);
                }
                return Ok(NonNull::slice_from_raw_parts(block, new.size()));
            }
            let moved = self.alloc(new, extra)?;
            moved.cast().copy_from_nonoverlapping(block, kept);
            self.deallocate(block, old);
            Ok(moved)
        }
    }
}

// SAFETY: blocks stay valid for as long as the heap, which every copy borrows, and any copy can free
// them. They have their layouts, as for `GlobalAlloc`.
unsafe impl<P: Platform, H: Hooks> Allocator for HeapAllocator<'_, P, H> {
    #[inline]
    fn allocate(&self, layout: Layout) -> Block {
        self.alloc(layout, Gfp::empty())
    }

    #[inline]
    fn allocate_zeroed(&self, layout: Layout) -> Block {
        self.alloc(layout, Gfp::ZERO)
    }

    #[inline]
    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        let picks_cache = self.gfp.intersects(Gfp::ZONES | Gfp::RECLAIMABLE | Gfp::ACCOUNT);
        // SAFETY: the caller passes a live block. It was given with exactly its layout's size, so
        // that is the only layout that fits it.
        unsafe {
            if picks_cache {
                self.heap.free_any_layout(block, layout, Location::caller());
            } else {
                self.heap.free_layout(block, layout, Location::caller());
            }
        }
    }

    unsafe fn grow(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Block {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.resize(block, old, new, Gfp::empty()) }
    }

    unsafe fn grow_zeroed(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Block {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.resize(block, old, new, Gfp::ZERO) }
    }

    unsafe fn shrink(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Block {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.resize(block, old, new, Gfp::empty()) }
    }
}

impl<P, H> Clone for HeapAllocator<'_, P, H> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P, H> Copy for HeapAllocator<'_, P, H> {}

impl<P, H> fmt::Debug for HeapAllocator<'_, P, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { gfp, node, .. } = self;
        f.debug_struct("HeapAllocator")
            .field("gfp", gfp)
            .field("node", node)
            .finish_non_exhaustive()
    }
}
