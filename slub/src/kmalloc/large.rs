//! Allocations that are whole blocks of pages.

use core::panic::Location;
use core::ptr::NonNull;

use crate::cache::Request;
use crate::heap::Caller;
use crate::page::{Page, Role};
use crate::{AllocError, Event, Fault, Gfp, Hardening, Heap, Hooks, NodeId, Order, Platform};

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// A block of pages, aligned to its size, from `node` or else this CPU's, if it can be.
    ///
    /// This works before the heap has started, and does not start it.
    ///
    /// ```
    /// use slub::{Gfp, Order};
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// let block = heap.alloc_pages(Order::new(2).unwrap(), Gfp::KERNEL, None)?;
    /// assert_eq!(block.addr().get() % (4 * 4096), 0);
    /// // SAFETY: it is live, and not used again.
    /// unsafe { heap.free_pages(block) };
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[doc(alias("alloc_pages_node", "__get_free_pages"))]
    #[track_caller]
    pub fn alloc_pages(
        &self,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<NonNull<u8>, AllocError> {
        self.alloc_block(order, gfp, node, Location::caller()).map(|block| block.address())
    }

    /// Frees a block of pages.
    ///
    /// # Safety
    /// `block` must be live and from [`alloc_pages`](Self::alloc_pages), and is not used again.
    #[track_caller]
    pub unsafe fn free_pages(&self, block: NonNull<u8>) {
        match self.block_at(block).filter(|block| block.is(Role::Pages)) {
            Some(block) => self.free_block(block),
            None => {
                self.report_pointer(Fault::NotSlabMemory, None, block, Some(Location::caller()))
            }
        }
    }

    #[inline]
    pub(crate) fn alloc_block(
        &self,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
        caller: Caller,
    ) -> Result<Page, AllocError> {
        self.check_context(gfp, None, caller);
        let block = self
            .reclaiming(gfp, || self.take_block(order, self.settle(gfp), node, None))
            .ok_or(AllocError)?;
        if gfp.contains(Gfp::ZERO) || H::HARDENING.contains(Hardening::INIT_ON_ALLOC) {
            Self::zero_block(block);
        }
        Ok(block)
    }

    #[inline]
    pub(crate) fn free_block(&self, block: Page) {
        if H::HARDENING.contains(Hardening::INIT_ON_FREE) {
            Self::zero_block(block);
        }
        self.give_block(block, None);
    }

    fn zero_block(block: Page) {
        // SAFETY: both callers own the block.
        unsafe { block.address().write_bytes(0, Self::block_bytes(block.order())) };
    }

    /// The descriptor of the page that starts at `address`, if it is or was the first of a block.
    #[inline]
    fn block_at(&self, address: NonNull<u8>) -> Option<Page> {
        self.page_at(address.addr().get()).filter(|block| block.address() == address)
    }

    #[inline]
    pub(super) fn large_at(&self, address: NonNull<u8>) -> Option<Page> {
        self.block_at(address).filter(|block| block.is(Role::Large) || block.is(Role::LargeCharged))
    }

    #[inline]
    pub(super) fn kmalloc_large(
        &self,
        Request { gfp, node, size, caller }: Request,
    ) -> Result<NonNull<u8>, AllocError> {
        let order = Self::order_for(size).ok_or(AllocError)?;
        let block = self.alloc_block(order, gfp, node, caller)?;
        let (object, allocated, charged) =
            (block.address(), Self::block_bytes(order), gfp.contains(Gfp::ACCOUNT));
        if charged && !self.hooks.charge(object, allocated) {
            self.give_block(block, None);
            return Err(AllocError);
        }
        block.set_role(if charged { Role::LargeCharged } else { Role::Large });
        self.hooks.event(Event::Alloc {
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
    pub(super) fn kfree_large(&self, object: NonNull<u8>, caller: Caller) {
        let Some(block) = self.large_at(object) else {
            return self.report_pointer(Fault::NotSlabMemory, None, object, Some(caller));
        };
        self.hooks.event(Event::Free { cache: None, object, caller });
        if block.is(Role::LargeCharged) {
            self.hooks.uncharge(object, Self::block_bytes(block.order()));
        }
        self.free_block(block);
    }
}
