//! Freeing and resizing an allocation whose [`Layout`] is known. It is resized in place if it can be.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::panic::Location;
use core::ptr::NonNull;

use super::class::Class;
use super::layout::{Fit, last_byte};
use super::{Kmalloc, KmallocEnv};
use crate::cache;
use crate::ids::Caller;
use crate::page::{Role, Run};
use crate::slab::Object;
use crate::unwind::no_unwind;
use crate::{AllocError, Gfp, NodeId};

/// Whether any memory that fits `old` fits `new`.
#[inline]
fn can_stay(old: Layout, new: Layout) -> bool {
    new.size() <= old.size() && new.align() <= old.align()
}

impl<'a, E: KmallocEnv> Kmalloc<'a, E> {
    /// Frees by layout, which names the cache without a look at the page's descriptor.
    ///
    /// # Safety
    /// As for [`free_any_layout`](Self::free_any_layout), and no flag may have picked a kind of cache.
    #[inline]
    pub unsafe fn free_layout(self, object: NonNull<u8>, layout: Layout, caller: Caller) {
        // SAFETY: the caller gives the object up, and vouches for how it was allocated.
        unsafe {
            match self.cache_by_size(last_byte(layout)) {
                Some(cache) => cache::free(cache, Object::new(object), None, caller),
                None => self.free_any_layout(object, layout, caller),
            }
        }
    }

    /// # Safety
    /// `object` must be live, and from [`alloc_layout`](Self::alloc_layout) or
    /// [`realloc_layout`](Self::realloc_layout) with this layout. It is not used again.
    #[inline(never)]
    pub unsafe fn free_any_layout(self, object: NonNull<u8>, layout: Layout, caller: Caller) {
        // SAFETY: the caller gives the object up. What is not the platform's is `kmalloc`'s.
        unsafe {
            if layout.size() > 0 && !self.free_oversize(object, layout) {
                self.free_by_address(object.as_ptr(), caller);
            }
        }
    }

    /// Gives an allocation the layout `new`, and keeps its contents. With [`Gfp::ZERO`] the new part
    /// is zero. A smaller size at the same alignment never fails.
    ///
    /// If it fails or unwinds, `object` is unchanged. So once that has changed, a panic aborts.
    ///
    /// # Safety
    /// `object` must be live, the caller's, and from [`alloc_layout`](Self::alloc_layout) or this call
    /// with the layout `old` and the same kind of flags. On success, only the result may be used.
    #[inline]
    pub unsafe fn realloc_layout(
        self,
        object: NonNull<u8>,
        old: Layout,
        new: Layout,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<NonNull<u8>, AllocError> {
        let (caller, grows) = (Location::caller(), new.size() > old.size());
        // What becomes oversize goes to the platform, which can give it back to the system.
        let is_oversize = |layout| last_byte(layout) >= E::LARGEST_BLOCK;
        let outgrown =
            (is_oversize(new) && !is_oversize(old)).then(|| self.alloc_oversize(new, gfp));
        let moved = match outgrown.flatten() {
            Some(block) => Ok(block),
            None => {
                // SAFETY: the caller's promise is passed on.
                if let Some(resized) = unsafe { self.resize_without_copy(object, old, new, gfp) } {
                    return Ok(resized);
                }
                // What can stay where it is is not worth reclaim or the reserve.
                let gfp = if can_stay(old, new) { gfp - gfp.urgency() } else { gfp };
                if !E::FRUGAL && grows && last_byte(new) >= Self::LARGEST_CLASS {
                    self.alloc_large_layout(new, Fit::Ample, gfp, node, caller)
                } else {
                    self.alloc_layout(new, gfp, node, caller)
                }
            }
        };
        let Ok(moved) = moved else {
            // SAFETY: the caller's promise is passed on.
            return unsafe { self.resize_without_room(object, old, new, gfp) }.ok_or(AllocError);
        };
        // SAFETY: both blocks are the caller's and have the smaller size, and the old one is given up.
        no_unwind(|| unsafe {
            moved.copy_from_nonoverlapping(object, old.size().min(new.size()));
            if E::FRUGAL || gfp.picks_cache() {
                self.free_any_layout(object, old, caller);
            } else {
                self.free_layout(object, old, caller);
            }
        });
        Ok(moved)
    }

    /// What is left to try when there is no room for a copy.
    ///
    /// # Safety
    /// As for [`realloc_layout`](Self::realloc_layout).
    #[cold]
    #[inline(never)]
    unsafe fn resize_without_room(
        self,
        object: NonNull<u8>,
        old: Layout,
        new: Layout,
        gfp: Gfp,
    ) -> Option<NonNull<u8>> {
        // SAFETY: the caller's promise is passed on.
        unsafe {
            if can_stay(old, new) {
                no_unwind(|| self.shrink_where_it_is(object, old, new)).then_some(object)
            } else if E::FRUGAL {
                None
            } else {
                // The failed search has drained and reclaimed, which may have freed what lies behind.
                self.resize_without_copy(object, old, new, gfp)
            }
        }
    }

    /// # Safety
    /// As for [`realloc_layout`](Self::realloc_layout).
    unsafe fn resize_without_copy(
        self,
        object: NonNull<u8>,
        old: Layout,
        new: Layout,
        gfp: Gfp,
    ) -> Option<NonNull<u8>> {
        let (was, wanted) = (last_byte(old), last_byte(new));
        // A tiny heap's blocks are whole, so they are like classes: two sizes fit one or they do not.
        let is_small = E::FRUGAL || wanted < Self::LARGEST_CLASS;
        let other_class = || {
            !E::FRUGAL && was >= Self::LARGEST_CLASS || Class::of(was + 1) != Class::of(wanted + 1)
        };
        if old.size() == 0
            || new.size() == 0
            || is_small && other_class()
            || object.addr().get() & (new.align() - 1) != 0
        {
            return None;
        }
        // SAFETY: the object is the caller's, and has room for `new` once it is resized.
        no_unwind(|| unsafe {
            let resized = if is_small {
                self.set_size(object.as_ptr(), new.size());
                Some(object)
            } else if self.resize_run(object, old, new, gfp) {
                Some(object)
            } else {
                self.resize_oversize(object, old, new)
            }?;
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

    /// Lets an allocation pass for the smaller layout `new`, and frees what it can of the rest.
    ///
    /// # Safety
    /// As for [`realloc_layout`](Self::realloc_layout).
    unsafe fn shrink_where_it_is(self, object: NonNull<u8>, old: Layout, new: Layout) -> bool {
        // SAFETY: the caller's promise is passed on.
        if !unsafe { self.strand(object, old, new) } {
            return false;
        }
        if E::FRUGAL || last_byte(new) >= Self::LARGEST_CLASS {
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
