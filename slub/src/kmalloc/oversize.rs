//! Layouts past the largest block, which the platform is asked for first.
//!
//! The platform must get each block back with the layout that it gave it for. A block that had to
//! shrink, and could neither move nor be resized, is *stranded*: its caller has another layout by
//! now. The true one is kept in the block's own tail, which the caller has given up.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::ptr::NonNull;

use super::layout::{Block, last_byte};
use super::{Kmalloc, KmallocEnv};
use crate::platform::Lock;
use crate::tree::{Node, Tree};
use crate::{Context, Gfp, Platform};

/// Sizes are rounded up to this, so that a block whose size changes at all has room for a record.
const TAIL: usize = 128;

type Record = Node<'static, Layout>;

static_assertions::const_assert!(size_of::<Record>() + align_of::<Record>() <= TAIL);

pub(super) type Stranded = Lock<Tree<'static, Layout>>;

impl<'a, E: KmallocEnv> Kmalloc<'a, E> {
    pub(super) fn is_oversize(layout: Layout) -> bool {
        !Self::WHOLE_BLOCKS && layout.size() > 0 && last_byte(layout) >= E::LARGEST_BLOCK
    }

    /// What the platform is asked for, if `layout` is oversize.
    fn oversize_layout(layout: Layout) -> Option<Layout> {
        let padded = Layout::from_size_align(layout.size().next_multiple_of(TAIL), layout.align());
        padded.ok().filter(|_| Self::is_oversize(layout))
    }

    pub(super) fn alloc_oversize(self, layout: Layout, gfp: Gfp) -> Block {
        self.env.release_unneeded();
        // The platform is not told of flags, so it cannot keep these promises.
        let promises = Gfp::ZONES | Gfp::THISNODE | Gfp::ACCOUNT;
        let layout = Self::oversize_layout(layout).filter(|_| !gfp.intersects(promises))?;
        // And in a task it may block.
        let may_block = gfp.intersects(Gfp::KERNEL | Gfp::BY_CONTEXT);
        if !may_block && self.env.platform().context() == Context::Task {
            return None;
        }
        if gfp.contains(Gfp::ZERO) || self.env.inits_on_alloc() {
            self.env.platform().alloc_oversize_zeroed(layout)
        } else {
            self.env.platform().alloc_oversize(layout)
        }
    }

    /// The layout that a live allocation of `layout` has with the platform, if it is the platform's
    /// and not stranded.
    fn platform_layout(self, block: NonNull<u8>, layout: Layout) -> Option<Layout> {
        let is_stranded = || self.with_stranded(|blocks| blocks.find(block.addr().get()).map(drop));
        Self::oversize_layout(layout)
            .filter(|_| self.large_at(block).is_none() && is_stranded().is_none())
    }

    fn with_stranded<R>(self, look: impl FnOnce(&mut Tree<Layout>) -> Option<R>) -> Option<R> {
        if Self::WHOLE_BLOCKS || !self.has_misplaced() {
            return None;
        }
        look(&mut self.state().stranded.lock(&self.env.mask()))
    }

    /// Frees `block` and says so, if it is the platform's.
    ///
    /// # Safety
    /// As for [`free_layout`](Self::free_layout).
    pub(super) unsafe fn free_oversize(self, block: NonNull<u8>, layout: Layout) -> bool {
        let stranded = self.with_stranded(|blocks| Some(blocks.remove(block.addr().get())?.value));
        let Some(layout) = stranded.or_else(|| self.platform_layout(block, layout)) else {
            return false;
        };
        // SAFETY: the block is live, and the platform gave it for this layout.
        unsafe { self.env.platform().free_oversize(block, layout) };
        true
    }

    /// Has the platform resize a block of its own to another oversize layout.
    ///
    /// # Safety
    /// As for [`realloc_layout`](Self::realloc_layout).
    pub(super) unsafe fn resize_oversize(
        self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Block {
        let old = self.platform_layout(block, old)?;
        let new = Self::oversize_layout(new).filter(|new| new.align() == old.align())?;
        if old == new {
            return Some(block);
        }
        // SAFETY: the block is live, the platform gave it for `old`, and `new` is valid.
        unsafe { self.env.platform().resize_oversize(block, old, new.size()) }
    }

    /// Lets `block` pass for the smaller layout `new`, and says whether it can. What is not the
    /// platform's always can.
    ///
    /// # Safety
    /// As for [`realloc_layout`](Self::realloc_layout). If this succeeds, the block has `new`.
    pub(super) unsafe fn strand(self, block: NonNull<u8>, old: Layout, new: Layout) -> bool {
        // A block that is oversize only by its alignment may be smaller than the class of `new`.
        let is_small = old.size() < E::LARGEST_BLOCK && old.align() > E::LARGEST_BLOCK;
        if is_small && new.align() != old.align() {
            return false;
        }
        let Some(layout) = self.platform_layout(block, old) else { return true };
        if new.size() + TAIL > layout.size() {
            return false;
        }
        let start = block.addr().get();
        // SAFETY: the tail is in the block and past the caller's bytes, and fits an aligned record.
        // The tree lets go of it before the block is freed.
        let record = unsafe {
            let tail = block.add(layout.size() - TAIL);
            let mut place = tail.add(tail.align_offset(align_of::<Record>())).cast::<Record>();
            place.write(Node::new(start..start + 1, layout));
            place.as_mut()
        };
        self.note_misplaced();
        self.state().stranded.lock(&self.env.mask()).insert(record);
        true
    }
}
