//! Allocations that are whole pages. Each is a [recorded](Run::record) run.

use core::panic::Location;
use core::ptr::NonNull;

use crate::cache::Request;
use crate::error::Miss;
use crate::heap::Caller;
use crate::page::{Page, Role, Run, Want};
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
        if self.refuses_call() {
            return Err(AllocError);
        }
        let take = |gfp| match self.take_block(order, gfp, node, None) {
            Ok(block) => Ok(Run { first: block, pages: order.pages() }),
            Err(miss) => self.take_across_seam(miss, order, gfp, node),
        };
        self.alloc_run(gfp, caller, take).map(|run| run.first)
    }

    /// What to try when there is no free block of `order`.
    #[cold]
    fn take_across_seam(
        &self,
        miss: Miss,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Run, Miss> {
        if miss == Miss::Injected || self.pages.has_seams.get() == 0 {
            return Err(miss);
        }
        self.take_run(Want::block(order), gfp, node)
    }

    /// The run that `take` finds, if need be after reclaim, and zeroed if it should be.
    #[inline(always)]
    pub(super) fn alloc_run(
        &self,
        gfp: Gfp,
        caller: Caller,
        take: impl Fn(Gfp) -> Result<Run, Miss>,
    ) -> Result<Run, AllocError> {
        self.check_context(gfp, None, caller);
        let run = self.reclaiming(gfp, || take(self.settle(gfp))).ok_or(AllocError)?;
        run.record();
        if gfp.contains(Gfp::ZERO) || H::HARDENING.contains(Hardening::INIT_ON_ALLOC) {
            self.zero_run(run, 0);
        }
        Ok(run)
    }

    /// Frees what [`alloc_run`](Self::alloc_run) gave.
    #[inline]
    pub(crate) fn free_block(&self, first: Page) {
        let run = Run::recorded(first);
        if H::HARDENING.contains(Hardening::INIT_ON_FREE) {
            self.zero_run(run, 0);
        }
        if self.refuses_call() { self.give_run_to_zone(run) } else { self.give_run(run) }
    }

    /// Zeroes a run from its page number `from` on.
    pub(super) fn zero_run(&self, run: Run, from: usize) {
        let (bytes, skipped) = (Self::run_bytes(run), from.min(run.pages) << P::PAGE_SHIFT);
        // SAFETY: the holder of a run owns its pages, and these are among them.
        unsafe {
            let start = bytes.cast::<u8>().add(skipped);
            self.platform.zero_pages(NonNull::slice_from_raw_parts(start, bytes.len() - skipped));
        }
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
    pub(super) fn kmalloc_large(&self, request: Request) -> Result<NonNull<u8>, AllocError> {
        let order = Self::order_for(request.size).ok_or(AllocError)?;
        let first = self.alloc_block(order, request.gfp, request.node, request.caller)?;
        self.hand_over_large(Run { first, pages: order.pages() }, request)
    }

    /// Makes new pages a large allocation: charges for them, and tells the hooks.
    #[inline(always)]
    pub(super) fn hand_over_large(
        &self,
        run: Run,
        Request { gfp, node, size, caller }: Request,
    ) -> Result<NonNull<u8>, AllocError> {
        let (object, allocated) = (run.first.address(), Self::run_bytes(run).len());
        let charged = gfp.contains(Gfp::ACCOUNT);
        if charged && !self.charge(object, allocated) {
            self.free_block(run.first);
            return Err(AllocError);
        }
        run.first.set_role(if charged { Role::LargeCharged } else { Role::Large });
        self.event(Event::Alloc {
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
        self.event(Event::Free { cache: None, object, caller });
        if block.is(Role::LargeCharged) {
            self.uncharge(object, Self::run_bytes(Run::recorded(block)).len());
        }
        self.free_block(block);
    }
}
