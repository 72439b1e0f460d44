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
//! A tiny heap has caches up to half a page, and above that only blocks.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::panic::Location;
use core::ptr::{self, NonNull};

use super::class::Class;
use super::{Kmalloc, KmallocEnv};
use crate::cache;
use crate::ids::Caller;
use crate::page::PageLayout;
use crate::slab::{CacheCtx, Request};
use crate::{AllocError, Gfp, NodeId, Order};

/// Up to this order a whole block is taken. Cutting it to size would cost more time than it saves room.
const UNCUT: Order = Order(5);

/// The offset of the last byte, once the size is padded. A size of zero gives `usize::MAX`.
#[inline]
pub(super) fn last_byte(layout: Layout) -> usize {
    layout.size().wrapping_sub(1) | (layout.align() - 1)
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
    pub fn alloc_layout(
        self,
        layout: Layout,
        gfp: Gfp,
        node: Option<NodeId>,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        match self.small_cache(last_byte(layout), gfp, caller) {
            Some(cache) => self.alloc_layout_in(cache, layout, gfp, node, caller),
            None => self.alloc_other_layout(layout, gfp, node, caller),
        }
    }

    #[inline]
    fn alloc_layout_in(
        self,
        cache: CacheCtx<'a, E>,
        layout: Layout,
        gfp: Gfp,
        node: Option<NodeId>,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        cache::alloc(cache, Request { gfp, node, size: layout.size(), caller })
            .or_else(|_| self.alloc_without_slab(layout, gfp, node, caller))
    }

    /// Everything but a small layout from a heap that has started. Pages do not need it started.
    #[cold]
    #[inline(never)]
    fn alloc_other_layout(
        self,
        layout: Layout,
        gfp: Gfp,
        node: Option<NodeId>,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        if layout.size() == 0 {
            return NonNull::new(ptr::without_provenance_mut(layout.align())).ok_or(AllocError);
        }
        if last_byte(layout) >= Self::LARGEST_CLASS {
            return self.alloc_large_layout(layout, Fit::Exact, gfp, node, caller);
        }
        let class = Class::of(last_byte(layout) + 1);
        match self.prepared_cache(class, gfp, caller) {
            Some(cache) => self.alloc_layout_in(cache, layout, gfp, node, caller),
            None => self.alloc_without_slab(layout, gfp, node, caller),
        }
    }

    #[inline]
    pub(super) fn alloc_large_layout(
        self,
        layout: Layout,
        fit: Fit,
        gfp: Gfp,
        node: Option<NodeId>,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        match self.alloc_oversize(layout, gfp) {
            Some(block) => Ok(block),
            None => self.alloc_pages_for(layout, fit, gfp, node, caller),
        }
    }

    /// Serves a small layout whose cache has failed, unless a hook chose that.
    #[cold]
    fn alloc_without_slab(
        self,
        layout: Layout,
        gfp: Gfp,
        node: Option<NodeId>,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        let lacks_only_a_block = || {
            let cache = self.class_cache(Class::of(last_byte(layout) + 1), gfp, caller);
            let order = cache.map_or(Order::ZERO, |cache| cache.layout.min_order);
            order > Order::ZERO
                && !self.pages().has_spare_block(order, self.env.resolve_context(gfp))
        };
        if E::FRUGAL || !lacks_only_a_block() {
            return Err(AllocError);
        }
        // The cache has done any reclaiming.
        let gfp = self.env.resolve_context(gfp) - Gfp::KERNEL - Gfp::BY_CONTEXT;
        self.alloc_pages_for(layout, Fit::Exact, gfp, node, caller)
            .inspect(|_| self.end_sized_frees())
    }

    #[inline(never)]
    fn alloc_pages_for(
        self,
        layout: Layout,
        fit: Fit,
        gfp: Gfp,
        node: Option<NodeId>,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        if layout.align() > E::LARGEST_BLOCK {
            return Err(AllocError);
        }
        let pages = (last_byte(layout) >> E::PAGE_SHIFT) + 1;
        let roomy = match Order::for_pages(pages) {
            Some(order) if order <= UNCUT || fit == Fit::Ample => order.pages(),
            None if fit == Fit::Ample => pages + pages / 4,
            _ => pages,
        };
        let want = PageLayout::new(pages, layout.align().div_ceil(E::PAGE_SIZE), roomy);
        self.alloc_large(want, Request { gfp, node, size: layout.size(), caller })
    }

    /// The most pages that [`alloc_layout`](Self::alloc_layout) can give a caller with `gfp` at once.
    pub fn largest_free(self, gfp: Gfp) -> usize {
        let pages = self.pages().largest_free(self.env.resolve_context(gfp));
        // So few pages come by way of a cache, and making the caches would use them up.
        let needs_start = pages << E::PAGE_SHIFT <= Self::LARGEST_CLASS
            && self.small_cache(0, Gfp::NOWAIT, Location::caller()).is_none();
        if needs_start { 0 } else { pages }
    }
}
