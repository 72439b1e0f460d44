//! Allocations that are whole pages. Each is a [recorded](Run::record) run.

use core::cell::Cell;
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
        self.check_context(gfp, None, caller);
        let block = match self.take_recorded_block(order, self.resolve_context(gfp), node) {
            Ok(block) => block,
            Err(miss) => self.alloc_block_again(miss, order, gfp, node)?,
        };
        self.zero_if_wanted(block, gfp);
        Ok(block)
    }

    #[inline(always)]
    pub(super) fn take_recorded_block(
        &self,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Page, Miss> {
        self.take_block(order, gfp, node, None).inspect(|&block| Run::record_block(block))
    }

    pub(super) fn take_recorded_run(
        &self,
        want: Want,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Page, Miss> {
        self.take_run(want, gfp, node).inspect(|run| run.record()).map(|run| run.first)
    }

    /// After a `miss`: looks across the seams of extensions, and reclaims.
    #[cold]
    #[inline(never)]
    fn alloc_block_again(
        &self,
        miss: Miss,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Page, AllocError> {
        let first_miss = Cell::new(Some(miss));
        let attempt = || {
            let gfp = self.resolve_context(gfp);
            match first_miss.take().map_or_else(|| self.take_recorded_block(order, gfp, node), Err)
            {
                Err(Miss::Shortage | Miss::TooLarge) if self.pages.has_seams.get() != 0 => {
                    self.take_recorded_run(Want::block(order), gfp, node)
                }
                outcome => outcome,
            }
        };
        self.reclaiming(gfp, attempt).ok_or(AllocError)
    }

    #[inline(always)]
    pub(super) fn zero_if_wanted(&self, first: Page, gfp: Gfp) {
        if gfp.contains(Gfp::ZERO) || H::HARDENING.contains(Hardening::INIT_ON_ALLOC) {
            self.zero_run(Run::recorded(first), 0);
        }
    }

    /// Frees the recorded run that starts with `first`.
    #[inline(always)]
    pub(crate) fn free_block(&self, first: Page) {
        if H::HARDENING.contains(Hardening::INIT_ON_FREE) {
            self.zero_run(Run::recorded(first), 0);
        }
        if self.refuses_call() {
            self.give_run_to_zone(Run::recorded(first));
        } else if Run::is_recorded_block(first) {
            self.give_block(first, None);
        } else {
            self.give_run(Run::recorded(first));
        }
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
        self.page_at(address.addr().get()).filter(|&page| Self::starts_large(page, address))
    }

    #[inline(always)]
    fn starts_large(page: Page, address: NonNull<u8>) -> bool {
        page.start() == address.addr().get()
            && (page.is(Role::Large) || page.is(Role::LargeCharged))
    }

    #[inline]
    pub(super) fn kmalloc_large(&self, request: Request) -> Result<NonNull<u8>, AllocError> {
        let order = Self::order_for(request.size).ok_or(AllocError)?;
        let first = self.alloc_block(order, request.gfp, request.node, request.caller)?;
        self.post_alloc_large(first, request)
    }

    /// Makes new pages a large allocation: charges for them, and tells the hooks.
    #[inline(always)]
    pub(super) fn post_alloc_large(
        &self,
        first: Page,
        Request { gfp, node, size, caller }: Request,
    ) -> Result<NonNull<u8>, AllocError> {
        // Only hooks want the size.
        let allocated = if H::CALLBACKS { Self::run_bytes(Run::recorded(first)).len() } else { 0 };
        let object = first.address();
        let charged = gfp.contains(Gfp::ACCOUNT);
        if charged && !self.charge(object, allocated) {
            self.free_block(first);
            return Err(AllocError);
        }
        first.set_role(if charged { Role::LargeCharged } else { Role::Large });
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
    #[inline(always)]
    pub(super) fn kfree_large(&self, page: Option<Page>, object: NonNull<u8>, caller: Caller) {
        let Some(block) = page.filter(|&page| Self::starts_large(page, object)) else {
            return self.report_pointer(Fault::NotSlabMemory, None, object, Some(caller));
        };
        self.event(Event::Free { cache: None, object, caller });
        if H::CALLBACKS && block.is(Role::LargeCharged) {
            self.uncharge(object, Self::run_bytes(Run::recorded(block)).len());
        }
        self.free_block(block);
    }
}
