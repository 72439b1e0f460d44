//! `kmalloc` for a [`Layout`].
//!
//! A size that is a multiple of an alignment falls in a class with that alignment. So padding the
//! size is all that any alignment takes.
//!
//! | padded size | comes from | failing that |
//! |---|---|---|
//! | up to two pages | its class's cache | pages, if no slab fits anywhere |
//! | up to 32 pages | a block | a run |
//! | up to the largest block | a run | |
//! | more | the platform | a run |
//!
//! With [`FrugalBuddy`](crate::FrugalBuddy) there are caches up to half a page, and above that only blocks.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::panic::Location;
use core::ptr::{self, NonNull};

use super::class::Class;
use super::{Kmalloc, KmallocEnv};
use crate::cache;
use crate::ids::Caller;
use crate::page::PageLayout;
use crate::slab::{CacheCtx, Object, Request};
use crate::{Gfp, NodeId, Order};

pub(super) type Block = Option<NonNull<u8>>;

/// Up to this order a whole block is taken. Cutting it to size would cost more time than it saves room.
const UNCUT: Order = Order(5);

/// The offset of the last byte, once the size is padded. A size of zero gives `usize::MAX`.
#[inline]
pub(super) fn last_byte(layout: Layout) -> usize {
    layout.size().wrapping_sub(1) | (layout.align() - 1)
}

/// The class of a layout whose size is not zero.
#[inline]
pub(super) fn class_of(layout: Layout) -> Class {
    Class::of(last_byte(layout) + 1)
}

/// The call site of every call with a layout, since `GlobalAlloc` and `Allocator` pass on none.
#[inline]
fn here() -> Caller {
    Location::caller()
}

/// How many pages to take for a layout.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fit {
    Exact,
    /// With room to grow if that is at hand, so that growing in small steps copies seldom.
    Ample,
}

impl<'a, E: KmallocEnv> Kmalloc<'a, E> {
    /// Memory for `layout`, of any size and alignment.
    #[inline]
    pub fn alloc_layout(self, layout: Layout, gfp: Gfp, node: Option<NodeId>) -> Block {
        match self.small_cache(last_byte(layout), gfp, here()) {
            Some(cache) => self.alloc_in(cache, layout, gfp, node),
            None => self.alloc_other_layout(layout, gfp, node),
        }
    }

    #[inline]
    fn alloc_in(self, cache: CacheCtx<E>, layout: Layout, gfp: Gfp, node: Option<NodeId>) -> Block {
        let object =
            cache::alloc(cache, Request { gfp, node, size: layout.size(), caller: here() });
        object.ok().or_else(|| self.alloc_without_slab(layout, gfp, node))
    }

    /// Everything but a small layout from a heap that has started. Pages do not need it started.
    #[cold]
    #[inline(never)]
    fn alloc_other_layout(self, layout: Layout, gfp: Gfp, node: Option<NodeId>) -> Block {
        if layout.size() == 0 {
            return NonNull::new(ptr::without_provenance_mut(layout.align()));
        }
        if last_byte(layout) >= Self::LARGEST_CLASS {
            let block = self.alloc_oversize(layout, gfp);
            return block.or_else(|| self.alloc_run(layout, Fit::Exact, gfp, node));
        }
        self.alloc_in(self.prepared_cache(class_of(layout), gfp, here())?, layout, gfp, node)
    }

    /// Serves a small layout whose cache has failed for want of a block, and not by a hook's choice.
    #[cold]
    fn alloc_without_slab(self, layout: Layout, gfp: Gfp, node: Option<NodeId>) -> Block {
        if Self::WHOLE_BLOCKS {
            return None;
        }
        let order = self.class_cache(class_of(layout), gfp, here())?.layout.min_order;
        let gfp = self.env.resolve_context(gfp);
        if order == Order::ZERO || self.pages().has_spare_block(order, gfp) {
            return None;
        }
        // The cache has done any reclaiming.
        self.alloc_run(layout, Fit::Exact, gfp - Gfp::KERNEL - Gfp::BY_CONTEXT, node)
            .inspect(|_| self.note_misplaced())
    }

    #[inline(never)]
    pub(super) fn alloc_run(
        self,
        layout: Layout,
        fit: Fit,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Block {
        if layout.align() > E::LARGEST_BLOCK {
            return None;
        }
        let pages = (last_byte(layout) >> E::PAGE_SHIFT) + 1;
        let roomy = match Order::for_pages(pages) {
            Some(order) if order <= UNCUT || fit == Fit::Ample => order.pages(),
            None if fit == Fit::Ample => pages + pages / 4,
            _ => pages,
        };
        let want = PageLayout::new(pages, layout.align().div_ceil(E::PAGE_SIZE), roomy);
        self.alloc_large(want, Request { gfp, node, size: layout.size(), caller: here() }).ok()
    }

    /// Frees by layout, which mostly names the cache without a look at the page's descriptor.
    ///
    /// # Safety
    /// `object` must be live, and from [`alloc_layout`](Self::alloc_layout) or
    /// [`realloc_layout`](Self::realloc_layout) with this layout and this kind of flags. It is not used again.
    #[inline]
    pub unsafe fn free_layout(self, object: NonNull<u8>, layout: Layout, gfp: Gfp) {
        // SAFETY: the caller gives the object up, and vouches for how it was allocated.
        unsafe {
            match self.cache_by_size(last_byte(layout), gfp) {
                Some(cache) => cache::free(cache, Object::new(object), None, here()),
                None => self.free_other_layout(object, layout),
            }
        }
    }

    /// # Safety
    /// As for [`free_layout`](Self::free_layout).
    #[inline(never)]
    unsafe fn free_other_layout(self, object: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller gives the object up. What is not the platform's is `kmalloc`'s.
        unsafe {
            if layout.size() > 0 && !self.free_oversize(object, layout) {
                self.free_by_address(object.as_ptr(), here());
            }
        }
    }

    /// The most pages that [`alloc_layout`](Self::alloc_layout) can give a caller with `gfp` at once.
    pub fn largest_free(self, gfp: Gfp) -> usize {
        let pages = self.pages().largest_free(self.env.resolve_context(gfp));
        // So few pages come by way of a cache, and making the caches would use them up.
        if pages << E::PAGE_SHIFT <= Self::LARGEST_CLASS && !self.has_started() { 0 } else { pages }
    }
}
