//! Giving an allocation another [`Layout`]: in place if it can be, and else by a copy.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::ptr::NonNull;

use super::layout::{Block, Fit, class_of, last_byte};
use super::{Kmalloc, KmallocEnv};
use crate::page::{Role, Run};
use crate::unwind::no_unwind;
use crate::{Gfp, NodeId};

/// Whether any memory that fits `old` fits `new`.
#[inline]
fn can_stay(old: Layout, new: Layout) -> bool {
    new.size() <= old.size() && new.align() <= old.align()
}

impl<E: KmallocEnv> Kmalloc<'_, E> {
    /// Gives an allocation the layout `new`, and keeps its contents. With [`Gfp::ZERO`] the new part
    /// is zero. A smaller size at the same alignment never fails.
    ///
    /// If it fails or unwinds, `object` is unchanged. So once that has changed, a panic aborts.
    ///
    /// # Safety
    /// As for [`free_layout`](Self::free_layout) with `old`, but on failure `object` is still the caller's.
    #[inline]
    pub unsafe fn realloc_layout(
        self,
        object: NonNull<u8>,
        old: Layout,
        new: Layout,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Block {
        // What becomes oversize goes to the platform, which can give it back to the system.
        let outgrows = Self::is_oversize(new) && !Self::is_oversize(old);
        let mut moved = if outgrows { self.alloc_oversize(new, gfp) } else { None };
        if moved.is_none() {
            // SAFETY: the caller's promise is passed on.
            if let Some(resized) = unsafe { self.resize_in_place(object, old, new, gfp) } {
                return Some(resized);
            }
            moved = if new.size() > old.size() && !Self::is_sized_by_class(new) {
                self.alloc_oversize(new, gfp).or_else(|| self.alloc_run(new, Fit::Ample, gfp, node))
            } else {
                // What can stay where it is is not worth reclaim or the reserve.
                self.alloc_layout(
                    new,
                    if can_stay(old, new) { gfp - gfp.urgency() } else { gfp },
                    node,
                )
            };
        }
        let Some(moved) = moved else {
            // SAFETY: the caller's promise is passed on.
            return unsafe { self.resize_anyway(object, old, new, gfp) };
        };
        // SAFETY: both blocks are the caller's and have the smaller size, and the old one is given up.
        no_unwind(|| unsafe {
            moved.copy_from_nonoverlapping(object, old.size().min(new.size()));
            self.free_layout(object, old, gfp);
        });
        Some(moved)
    }

    /// Whether an allocation of `layout` has room for all of its class. Whole blocks are like classes in that.
    fn is_sized_by_class(layout: Layout) -> bool {
        Self::WHOLE_BLOCKS || last_byte(layout) < Self::LARGEST_CLASS
    }

    /// Resizes without a copy, though the platform may give a block of its own another address.
    ///
    /// # Safety
    /// As for [`realloc_layout`](Self::realloc_layout).
    #[inline(never)]
    unsafe fn resize_in_place(
        self,
        object: NonNull<u8>,
        old: Layout,
        new: Layout,
        gfp: Gfp,
    ) -> Block {
        if old.size() == 0 || new.size() == 0 || object.addr().get() & (new.align() - 1) != 0 {
            return None;
        }
        // SAFETY: the object is the caller's, and has room for `new` once it is resized.
        no_unwind(|| unsafe {
            let resized = if Self::is_sized_by_class(new) {
                if class_of(old) != class_of(new) {
                    return None;
                }
                self.set_size(object, new.size());
                object
            } else if self.resize_run(object, old, new, gfp) {
                object
            } else {
                self.resize_oversize(object, old, new)?
            };
            if gfp.contains(Gfp::ZERO) && new.size() > old.size() {
                resized.add(old.size()).write_bytes(0, new.size() - old.size());
            }
            Some(resized)
        })
    }

    /// Gives `object` the pages that `new` needs and says so, if it is a run that can have them.
    fn resize_run(self, object: NonNull<u8>, old: Layout, new: Layout, gfp: Gfp) -> bool {
        let Some(run) = self.large_at(object).map(Run::recorded) else { return false };
        let pages = (last_byte(new) >> E::PAGE_SHIFT) + 1;
        if pages == run.pages || pages < run.pages && new.size() >= old.size() {
            return true;
        }
        // The hooks must be told the same size at the free as at the charge.
        if run.first.is(Role::LargeCharged) {
            return false;
        }
        if pages < run.pages {
            if self.env.inits_on_free() {
                self.pages().zero_run(run, pages);
            }
            self.pages().shrink_run(run, pages);
            return true;
        }
        let grown = self.pages().grow_run(run, pages, self.env.resolve_context(gfp));
        if let Some(grown) = grown.filter(|_| self.env.inits_on_alloc()) {
            self.pages().zero_run(grown, run.pages);
        }
        grown.is_some()
    }

    /// What is left to try when there is no room for a copy. An allocation that can stay passes for `new`,
    /// and frees what it can of the rest.
    ///
    /// # Safety
    /// As for [`realloc_layout`](Self::realloc_layout).
    #[cold]
    #[inline(never)]
    unsafe fn resize_anyway(
        self,
        object: NonNull<u8>,
        old: Layout,
        new: Layout,
        gfp: Gfp,
    ) -> Block {
        // SAFETY: the object is the caller's, and has `new` once this succeeds.
        no_unwind(|| unsafe {
            if !can_stay(old, new) {
                // The failed search has drained and reclaimed, which may have freed what lies behind.
                return self.resize_in_place(object, old, new, gfp);
            }
            if !self.strand(object, old, new) {
                return None;
            }
            if !Self::WHOLE_BLOCKS && last_byte(new) < Self::LARGEST_CLASS {
                self.note_misplaced();
                // It keeps room for all of its class, within which a later call grows it unseen.
                let kept = Layout::from_size_align(class_of(new).size(), 1);
                if let Some(kept) = kept.ok().filter(|kept| kept.size() < old.size()) {
                    self.resize_run(object, old, kept, gfp);
                }
                self.set_size(object, new.size());
            }
            Some(object)
        })
    }
}
