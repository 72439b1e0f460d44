//! Runs: whole pages for anything but a slab.
//!
//! ```text
//! 11 pages:  | Large: 8 pages                | Continued: 2 | Continued: 1 |
//! ```
//!
//! The buddy allocator makes a run of adjacent blocks, and only its first block has the run's role.
//! With any other source, a run is one whole block.

#![allow(unsafe_code)]

use core::ops::Range;
use core::ptr::NonNull;

use super::{Page, PageEnv, Pages, blocks_of};
use crate::error::PageError;
use crate::{Gfp, NodeId, Order, Platform};

/// A request for a run. All are numbers of pages, whose bytes fit in an `isize`.
#[derive(Clone, Copy)]
pub(crate) struct PageLayout {
    pub pages: usize,
    pub align: usize,
    /// How many to take if that needs neither more memory nor a reserve: at least `pages`.
    pub roomy: usize,
    /// The smallest block that holds it.
    pub(super) order: Option<Order>,
}

impl PageLayout {
    #[inline]
    pub fn new(pages: usize, align: usize, roomy: usize) -> Self {
        Self { pages, align, roomy, order: Order::for_pages(pages.max(align)) }
    }

    #[inline]
    pub fn block(order: Order) -> Self {
        let pages = order.pages();
        Self { pages, align: pages, roomy: pages, order: Some(order) }
    }

    #[inline]
    pub fn run(pages: usize) -> Self {
        Self::new(pages, 1, pages)
    }
}

/// Consecutive pages that the holder owns.
#[derive(Clone, Copy)]
pub(crate) struct Run {
    pub first: Page,
    pub pages: usize,
}

impl Run {
    #[inline]
    pub(super) fn of_block(block: Page) -> Self {
        Self { first: block, pages: block.order().pages() }
    }

    /// The run that starts with `first`, whose descriptor has its length.
    #[inline]
    pub fn recorded(first: Page) -> Self {
        Self { first, pages: first.private() }
    }
}

impl<E: PageEnv> Pages<'_, E> {
    /// Whether a run can be other than one block.
    pub(super) const HAS_RUNS: bool = !E::FRUGAL && !E::ON_KERNEL_PAGES;

    /// Takes a run without waiting, with the role of plain pages, and tells the hooks.
    #[doc(alias("alloc_pages_exact", "alloc_contig_pages"))]
    #[inline(always)]
    pub fn take_run(
        self,
        want: PageLayout,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Run, PageError> {
        if self.env.fail_block(want.order.unwrap_or(Order::MAX)) {
            return Err(PageError::Injected);
        }
        let run = if Self::HAS_RUNS {
            self.take_buddy_run(want, gfp, node)?
        } else {
            Run::of_block(self.take(want.order.ok_or(PageError::TooLarge)?, gfp, node)?)
        };
        run.first.set_private(run.pages);
        self.announce(Self::span(run), run.first, E::block_taken);
        Ok(run)
    }

    /// Frees a run, and tells the hooks.
    #[inline]
    pub fn give_run(self, run: Run) {
        if Self::HAS_RUNS && run.pages > run.first.order().pages() {
            self.announce(Self::span(run), run.first, E::block_returned);
            self.give_blocks(Self::span(run));
        } else {
            self.env.block_returned(run.first.order(), run.first.node());
            self.give(run.first);
        }
    }

    /// Tells the hooks of `pages`, which are on the node of `first`.
    pub(super) fn announce(self, pages: Range<usize>, first: Page, tell: fn(&E, Order, NodeId)) {
        if E::HAS_HOOKS {
            for (_, order) in blocks_of(pages, E::PAGE_SHIFT) {
                tell(self.env, order, first.node());
            }
        }
    }

    pub(super) fn span(run: Run) -> Range<usize> {
        run.first.start()..run.first.start() + (run.pages << E::PAGE_SHIFT)
    }

    pub fn run_bytes(run: Run) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(run.first.address(), run.pages << E::PAGE_SHIFT)
    }

    /// Zeroes a run from its page number `from` on.
    pub fn zero_run(self, run: Run, from: usize) {
        let (bytes, skipped) = (Self::run_bytes(run), from.min(run.pages) << E::PAGE_SHIFT);
        // SAFETY: the holder of a run owns its pages, and these are among them.
        unsafe {
            let start = bytes.cast::<u8>().add(skipped);
            let pages = NonNull::slice_from_raw_parts(start, bytes.len() - skipped);
            self.env.platform().zero_pages(pages);
        }
    }
}
