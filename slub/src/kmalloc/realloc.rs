//! Changing an allocation's [`Layout`]: in place if it can be, and else by a copy.

use core::alloc::Layout;
use core::panic::Location;
use core::ptr::NonNull;

use super::class::Class;
use super::layout::{Fit, last_byte};
use crate::page::{Role, Run};
use crate::unwind::no_unwind;
use crate::{AllocError, Gfp, Hardening, Heap, Hooks, NodeId, Platform};

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// Gives an allocation the layout `new`, and keeps its contents. With [`Gfp::ZERO`] the new part
    /// is zero. A smaller size at the same alignment never fails.
    ///
    /// If it fails or unwinds, `object` is unchanged. So once that has changed, a panic aborts.
    ///
    /// # Safety
    /// `object` must be live, the caller's, and from [`alloc_layout`](Self::alloc_layout) or this call
    /// with the layout `old` and the same kind of flags. On success, only the result may be used.
    #[inline]
    pub(crate) unsafe fn realloc_layout(
        &self,
        object: NonNull<u8>,
        old: Layout,
        new: Layout,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<NonNull<u8>, AllocError> {
        let (caller, grows) = (Location::caller(), new.size() > old.size());
        // SAFETY: the caller's promise is passed on.
        let in_place = || no_unwind(|| unsafe { self.resize_without_copy(object, old, new, gfp) });
        if let Some(resized) = in_place() {
            return Ok(resized);
        }
        // What shrinks can stay where it is, so a move is not worth reclaim or the reserve.
        // SAFETY: the caller's promise is passed on.
        let stay = || no_unwind(|| unsafe { self.shrink_where_it_is(object, old, new) });
        let may_stay = !grows && new.align() <= old.align();
        let gfp = if may_stay { gfp - gfp.urgency() } else { gfp };
        let moved = if grows && last_byte(new) >= Self::LARGEST_CLASS {
            self.alloc_other_layout(new, Fit::Ample, gfp, node, caller)
        } else {
            self.alloc_layout(new, gfp, node, caller)
        };
        let Ok(moved) = moved else {
            // The failed search has drained and reclaimed, which may have freed the pages behind it.
            return if may_stay { stay().then_some(object) } else { in_place() }.ok_or(AllocError);
        };
        // SAFETY: both blocks are the caller's and have the smaller size, and the old one is given up.
        no_unwind(|| unsafe {
            moved.copy_from_nonoverlapping(object, old.size().min(new.size()));
            if gfp.picks_cache() {
                self.free_any_layout(object, old, caller);
            } else {
                self.free_layout(object, old, caller);
            }
        });
        Ok(moved)
    }

    /// # Safety
    /// As for [`realloc_layout`](Self::realloc_layout).
    #[inline(always)]
    unsafe fn resize_without_copy(
        &self,
        object: NonNull<u8>,
        old: Layout,
        new: Layout,
        gfp: Gfp,
    ) -> Option<NonNull<u8>> {
        let class = |layout| {
            Some(last_byte(layout))
                .filter(|&last| last < Self::LARGEST_CLASS)
                .map(|last| Class::of(last + 1))
        };
        if old.size() == 0 || new.size() == 0 || object.addr().get() & (new.align() - 1) != 0 {
            return None;
        }
        // SAFETY: the object is the caller's, and has room for `new` once it is resized.
        unsafe {
            let resized = match class(new) {
                Some(wanted) => (class(old) == Some(wanted)
                    && self.set_size(object.as_ptr(), new.size()))
                .then_some(object),
                None if self.resize_run(object, old, new, gfp) => Some(object),
                None => self.resize_oversize(object, old, new),
            }?;
            if gfp.contains(Gfp::ZERO) && new.size() > old.size() {
                resized.add(old.size()).write_bytes(0, new.size() - old.size());
            }
            Some(resized)
        }
    }

    /// Gives `object` the pages that `new` needs and says so, if it is a run that can have them.
    fn resize_run(&self, object: NonNull<u8>, old: Layout, new: Layout, gfp: Gfp) -> bool {
        let Some(run) = self.large_at(object).map(Run::recorded) else { return false };
        let pages = (last_byte(new) >> P::PAGE_SHIFT) + 1;
        if pages == run.pages || pages < run.pages && new.size() >= old.size() {
            return true;
        }
        // The hooks must be told the same size at the free as at the charge.
        if run.first.is(Role::LargeCharged) {
            return false;
        }
        if pages < run.pages {
            if H::HARDENING.contains(Hardening::INIT_ON_FREE) {
                self.zero_run(run, pages);
            }
            self.shrink_run(run, pages);
            return true;
        }
        let grown = self.grow_run(run, pages, self.settle(gfp));
        if let Some(grown) = grown.filter(|_| H::HARDENING.contains(Hardening::INIT_ON_ALLOC)) {
            self.zero_run(grown, run.pages);
        }
        grown.is_some()
    }

    /// Lets an allocation pass for the smaller layout `new`, and frees what it can of the rest.
    ///
    /// # Safety
    /// As for [`realloc_layout`](Self::realloc_layout).
    #[cold]
    unsafe fn shrink_where_it_is(&self, object: NonNull<u8>, old: Layout, new: Layout) -> bool {
        // SAFETY: the caller's promise is passed on.
        if !unsafe { self.strand(object, old, new) } {
            return false;
        }
        if last_byte(new) >= Self::LARGEST_CLASS {
            return true;
        }
        self.end_sized_frees();
        // It keeps room for all of its class, within which a later call grows it unseen.
        let class = Class::of(last_byte(new) + 1).size();
        if let Some(kept) = Layout::from_size_align(class, 1).ok().filter(|_| class < old.size()) {
            self.resize_run(object, old, kept, Gfp::NOWAIT);
        }
        // SAFETY: the object is live and the caller's.
        unsafe { self.set_size(object.as_ptr(), new.size()) };
        true
    }
}
