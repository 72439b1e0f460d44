//! Allocations that are whole pages. Each is a [`Run`].

#![forbid(unsafe_code)]

use core::ptr::NonNull;

use super::{Kmalloc, KmallocEnv};
use crate::ids::Caller;
use crate::page::{Page, PageLayout, Role, Run};
use crate::slab::Request;
use crate::slab::debug::{check_context, report_pointer};
use crate::{AllocError, Event, Fault, Gfp, NodeId};

impl<'a, E: KmallocEnv> Kmalloc<'a, E> {
    /// Takes a run, by reclaiming if need be, and zeroes it if that is wanted.
    #[inline(always)]
    pub fn take_pages(
        self,
        want: PageLayout,
        gfp: Gfp,
        node: Option<NodeId>,
        caller: Caller,
    ) -> Result<Run, AllocError> {
        check_context(self.env, gfp, None, caller);
        if self.env.insists_on_no_node(gfp, node) {
            return Err(AllocError);
        }
        let mut reclaim = None;
        let run = loop {
            match self.pages().take_run(want, self.env.resolve_context(gfp), node) {
                Ok(run) => break run,
                Err(error) if error.is_shortage() && self.env.reclaim_more(gfp, &mut reclaim) => {}
                Err(_) => return Err(AllocError),
            }
        };
        if gfp.contains(Gfp::ZERO) || self.env.inits_on_alloc() {
            self.pages().zero_run(run, 0);
        }
        Ok(run)
    }

    /// Frees the recorded run that starts with `first`, and takes back its charge, if it has one.
    #[inline]
    pub fn free_block(self, first: Page) {
        if E::HAS_HOOKS && matches!(first.role(), Role::LargeCharged | Role::PagesCharged) {
            self.env.uncharge(first.address(), Run::recorded(first).pages << E::PAGE_SHIFT);
        }
        if self.env.inits_on_free() {
            self.pages().zero_run(Run::recorded(first), 0);
        }
        self.pages().give_run(Run::recorded(first));
    }

    #[inline]
    pub(super) fn large_at(self, address: NonNull<u8>) -> Option<Page> {
        self.pages().page_at(address.addr().get()).filter(|&page| Self::starts_large(page, address))
    }

    fn starts_large(page: Page, address: NonNull<u8>) -> bool {
        page.start() == address.addr().get()
            && (page.is(Role::Large) || page.is(Role::LargeCharged))
    }

    /// Whole pages as an allocation of `kmalloc`: charged if `gfp` says so, and told to the hooks.
    #[doc(alias = "___kmalloc_large_node")]
    #[inline(always)]
    pub(super) fn alloc_large(
        self,
        want: PageLayout,
        Request { gfp, node, size, caller }: Request,
    ) -> Result<NonNull<u8>, AllocError> {
        let run = self.take_pages(want, gfp, node, caller)?;
        let (first, object, allocated) =
            (run.first, run.first.address(), run.pages << E::PAGE_SHIFT);
        let charged = gfp.contains(Gfp::ACCOUNT);
        if charged && !self.env.charge(object, allocated) {
            self.free_block(first);
            return Err(AllocError);
        }
        first.set_role(if charged { Role::LargeCharged } else { Role::Large });
        self.env.event(Event::Alloc {
            cache: None,
            object,
            requested: size,
            allocated,
            gfp: gfp & Gfp::all(),
            node,
            caller,
        });
        Ok(object)
    }

    #[doc(alias = "free_large_kmalloc")]
    #[inline]
    pub(super) fn kfree_large(self, page: Option<Page>, object: NonNull<u8>, caller: Caller) {
        let Some(block) = page.filter(|&page| Self::starts_large(page, object)) else {
            return report_pointer(self.env, Fault::NotSlabMemory, None, object, Some(caller));
        };
        self.env.event(Event::Free { cache: None, object, caller });
        self.free_block(block);
    }
}
