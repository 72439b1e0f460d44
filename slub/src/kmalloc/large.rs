//! Allocations that are whole pages. Each is a [`Run`].

#![forbid(unsafe_code)]

use core::ptr::NonNull;

use super::{Kmalloc, KmallocEnv};
use crate::ids::Caller;
use crate::page::{Page, PageLayout, Pages, Role, Run};
use crate::slab::Request;
use crate::slab::debug::{check_context, report_pointer};
use crate::{AllocError, Event, Fault, Gfp, NodeId, Order};

impl<'a, E: KmallocEnv> Kmalloc<'a, E> {
    #[inline]
    pub fn alloc_block(
        self,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
        caller: Caller,
    ) -> Result<Page, AllocError> {
        check_context(self.env, gfp, None, caller);
        if self.env.insists_on_no_node(gfp, node) {
            return Err(AllocError);
        }
        let attempt =
            || self.pages().take_run(PageLayout::block(order), self.env.resolve_context(gfp), node);
        let block = self.env.reclaiming(gfp, attempt).map_err(|_| AllocError)?.first;
        self.zero_if_wanted(block, gfp);
        Ok(block)
    }

    /// A block for [`Heap::alloc_pages`](crate::Heap::alloc_pages), charged if `gfp` says so.
    #[inline]
    pub fn alloc_pages(
        self,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        let block = self.alloc_block(order, gfp, node, caller)?;
        if E::CALLBACKS && gfp.contains(Gfp::ACCOUNT) {
            if !self.env.charge(block.address(), E::block_bytes(order)) {
                self.free_block(block);
                return Err(AllocError);
            }
            block.set_role(Role::PagesCharged);
        }
        Ok(block.address())
    }

    pub(super) fn zero_if_wanted(self, first: Page, gfp: Gfp) {
        if gfp.contains(Gfp::ZERO) || self.env.inits_on_alloc() {
            self.pages().zero_run(Run::recorded(first), 0);
        }
    }

    /// Frees the recorded run that starts with `first`.
    #[inline]
    pub fn free_block(self, first: Page) {
        if self.env.inits_on_free() {
            self.pages().zero_run(Run::recorded(first), 0);
        }
        self.pages().give_run(Run::recorded(first));
    }

    /// The descriptor of the page that starts at `address`, if it is or was the first of a block.
    #[inline]
    pub(super) fn block_at(self, address: NonNull<u8>) -> Option<Page> {
        self.pages().page_at(address.addr().get()).filter(|block| block.address() == address)
    }

    #[inline]
    pub(super) fn large_at(self, address: NonNull<u8>) -> Option<Page> {
        self.pages().page_at(address.addr().get()).filter(|&page| Self::starts_large(page, address))
    }

    fn starts_large(page: Page, address: NonNull<u8>) -> bool {
        page.start() == address.addr().get()
            && (page.is(Role::Large) || page.is(Role::LargeCharged))
    }

    #[inline]
    pub(super) fn kmalloc_large(self, request: Request) -> Result<NonNull<u8>, AllocError> {
        self.env.release_unneeded();
        let order = E::order_for(request.size).ok_or(AllocError)?;
        let first = self.alloc_block(order, request.gfp, request.node, request.caller)?;
        self.post_alloc_large(first, request)
    }

    /// Makes new pages a large allocation: charges for them, and tells the hooks.
    pub(super) fn post_alloc_large(
        self,
        first: Page,
        Request { gfp, node, size, caller }: Request,
    ) -> Result<NonNull<u8>, AllocError> {
        // Only hooks want the size.
        let allocated =
            if E::CALLBACKS { Pages::<E>::run_bytes(Run::recorded(first)).len() } else { 0 };
        let object = first.address();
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
        if E::CALLBACKS && block.is(Role::LargeCharged) {
            self.env.uncharge(object, Pages::<E>::run_bytes(Run::recorded(block)).len());
        }
        self.free_block(block);
    }
}
