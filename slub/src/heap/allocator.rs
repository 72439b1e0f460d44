//! A heap, a node and flags, as the allocator of one collection.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::ptr::NonNull;

use crate::kmalloc::Kmalloc;
use crate::unwind::no_unwind;
use crate::{Config, Gfp, Heap, NodeId, Platform};

type Block = Option<NonNull<[u8]>>;

/// An `Allocator` for `allocator-api2`'s `Vec` and `Box`, and for `hashbrown`. It has the trait of
/// both 0.2 and 0.4. If a hook panics while a block is being freed or resized, the program aborts.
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
pub struct HeapAllocator<'h, P, C = ()> {
    heap: &'h Heap<P, C>,
    gfp: Gfp,
    node: Option<NodeId>,
}

impl<P: Platform, C: Config> Heap<P, C> {
    /// An allocator that takes from this heap with `gfp`.
    pub const fn allocator(&self, gfp: Gfp) -> HeapAllocator<'_, P, C> {
        HeapAllocator { heap: self, gfp, node: None }
    }
}

impl<P: Platform, C: Config> HeapAllocator<'_, P, C> {
    /// The same, from `node` if it can be.
    #[must_use]
    pub const fn on_node(self, node: NodeId) -> Self {
        Self { node: Some(node), ..self }
    }

    #[inline]
    fn alloc(&self, layout: Layout, extra: Gfp) -> Block {
        let block = Kmalloc::of(self.heap).alloc_layout(layout, self.gfp | extra, self.node)?;
        Some(NonNull::slice_from_raw_parts(block, layout.size()))
    }

    /// # Safety
    /// `block` must be live, and from this allocator with the layout `old`.
    unsafe fn resize(&self, block: NonNull<u8>, old: Layout, new: Layout, extra: Gfp) -> Block {
        // SAFETY: the caller's promise is passed on.
        let block = unsafe {
            Kmalloc::of(self.heap).realloc_layout(block, old, new, self.gfp | extra, self.node)
        };
        Some(NonNull::slice_from_raw_parts(block?, new.size()))
    }
}

/// Each version of the crate has a trait of its own, with the same methods.
macro_rules! implement_allocator {
    ($($version:ident),*) => {$(const _: () = {
        use $version::alloc::{AllocError, Allocator};

        type Outcome = Result<NonNull<[u8]>, AllocError>;

        // SAFETY: blocks stay valid for as long as the heap, which every copy borrows, and any copy
        // can free them. They have their layouts, as for `GlobalAlloc`. Each is given with exactly
        // its layout's size, so that is the only layout that fits it.
        unsafe impl<P: Platform, C: Config> Allocator for HeapAllocator<'_, P, C> {
            #[inline]
            fn allocate(&self, layout: Layout) -> Outcome {
                self.alloc(layout, Gfp::empty()).ok_or(AllocError)
            }

            #[inline]
            fn allocate_zeroed(&self, layout: Layout) -> Outcome {
                self.alloc(layout, Gfp::ZERO).ok_or(AllocError)
            }

            #[inline]
            unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
                // A collection that saw this unwind would free the block again.
                // SAFETY: the caller gives the block up, and `self.gfp` is what it was allocated with.
                no_unwind(|| unsafe { Kmalloc::of(self.heap).free_layout(block, layout, self.gfp) })
            }

            unsafe fn grow(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Outcome {
                // SAFETY: the caller's promise is passed on.
                unsafe { self.resize(block, old, new, Gfp::empty()) }.ok_or(AllocError)
            }

            unsafe fn grow_zeroed(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Outcome {
                // SAFETY: the caller's promise is passed on.
                unsafe { self.resize(block, old, new, Gfp::ZERO) }.ok_or(AllocError)
            }

            unsafe fn shrink(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Outcome {
                // SAFETY: the caller's promise is passed on.
                unsafe { self.resize(block, old, new, Gfp::empty()) }.ok_or(AllocError)
            }
        }
    };)*};
}

implement_allocator!(allocator_api2, allocator_api2_0_4);

crate::macros::impl_copy!([P, C] HeapAllocator<'_, P, C>);
crate::macros::impl_debug!([P, C] HeapAllocator<'_, P, C>, gfp, node);
