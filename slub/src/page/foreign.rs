//! Blocks of a kernel's own page allocator, each with one descriptor from a pool.
//!
//! ```text
//! the kernel's table of pages --tag--> descriptor --address--> block
//! a page of the pool:  | link to the next page | 63 descriptors |
//! ```
//!
//! Readers of a stale descriptor rely on three things. It is never freed, and it keeps its node and
//! its order for good, so whatever address it has, all of a block is readable there.

#![allow(unsafe_code)]

use core::ptr::NonNull;
use core::{array, slice};

use super::{Descriptor, Page, PageEnv, PageStack, Pages, Role};
use crate::error::PageError;
use crate::platform::Lock;
use crate::sync::Handle;
use crate::{BlockTag, Gfp, KernelBlock, KernelPages, NodeId, Order, PageRequest, Platform};

/// One node's descriptors. The stacks change only under the lock.
#[repr(align(64))]
pub(super) struct Pool {
    lock: Lock<()>,
    /// Those that have described a block, by its order.
    spare: [PageStack; Order::COUNT],
    unused: PageStack,
    /// The pages that hold them all.
    tables: PageStack,
}

impl Page {
    #[inline]
    pub fn from_tag(tag: BlockTag) -> Self {
        // SAFETY: only `take_foreign` makes a tag, and it does so from a page.
        unsafe { Self::from_raw(tag.0) }
    }
}

/// The descriptors behind a table's first, which is its link.
fn descriptors_in<E: PageEnv>(table: Page) -> impl Iterator<Item = Page> {
    // SAFETY: a table's page is an array of descriptors.
    (1..E::PAGE_SIZE / size_of::<Descriptor>()).map(move |index| unsafe { table.add(index) })
}

impl<E: PageEnv> Pages<'_, E> {
    pub(super) fn take_foreign(
        self,
        kernel: &dyn KernelPages,
        request: &PageRequest,
    ) -> Result<Page, PageError> {
        let request = PageRequest { gfp: request.gfp.for_pages(), ..*request };
        let PageRequest { order, gfp, fallback, .. } = request;
        let Some(KernelBlock { address, node, is_reserve }) = kernel.alloc(&request) else {
            return Err(PageError::Refused);
        };
        let descriptor = self
            .take_descriptor(node, order)
            .or_else(|| self.take_new_descriptor(node, gfp, fallback));
        let Some(page) = descriptor else {
            // SAFETY: the kernel has just given this block.
            unsafe { kernel.free(address, order) };
            return Err(PageError::Refused);
        };
        page.start_block(address, order, node, is_reserve.into());
        page.set_role(Role::Pages);
        // SAFETY: the kernel has just given this block.
        unsafe { kernel.attach(address, BlockTag(page.into_raw())) };
        Ok(page)
    }

    #[inline]
    pub(super) fn give_foreign(self, kernel: &dyn KernelPages, block: Page) {
        let order = block.order();
        block.set_role(Role::Interior);
        // SAFETY: every block of this heap is the kernel's, and its descriptor has its order.
        unsafe { kernel.free(block.address(), order) };
        if let Some(pool) = self.pools().get(block.node().index()) {
            let irq = self.env.mask();
            let _pool = pool.lock.lock(&irq);
            pool.spare[order.get()].push(block);
        }
    }

    /// Every block that the heap holds of the kernel's, in no order.
    pub(super) fn foreign_blocks(self) -> impl Iterator<Item = Page> + use<E> {
        let tables = self.pools().iter().flat_map(|pool| pool.tables.iter());
        tables.flat_map(descriptors_in::<E>).filter(|page| !page.is(Role::Interior))
    }

    fn pools(self) -> &'static [Pool] {
        let nodes = self.env.platform().nodes();
        // SAFETY: `make_pools` has written one for each node, in a block that is never freed.
        self.state()
            .pools
            .get()
            .map_or(&[], |first| unsafe { slice::from_raw_parts(first.as_ptr(), nodes) })
    }

    fn take_descriptor(self, node: NodeId, order: Order) -> Option<Page> {
        let (pool, irq) = (self.pools().get(node.index())?, self.env.mask());
        let _pool = pool.lock.lock(&irq);
        pool.spare[order.get()].pop().or_else(|| pool.unused.pop())
    }

    /// Grows the pool with as much effort as the block was worth, and takes one of the new ones.
    #[cold]
    #[inline(never)]
    fn take_new_descriptor(self, node: NodeId, gfp: Gfp, fallback: Option<Order>) -> Option<Page> {
        let kernel = self.env.platform().kernel_pages()?;
        let take = |order| {
            let request =
                PageRequest { fallback, ..PageRequest::new(order, gfp.urgency(), Some(node)) };
            kernel.alloc(&request).map(|block| block.address)
        };
        if self.pools().is_empty() {
            self.make_pools(kernel, take)?;
        }
        let (pool, address) = (&self.pools()[node.index()], take(Order::ZERO)?);
        // SAFETY: the page is the heap's for good, and zeros are valid descriptors.
        let table = unsafe {
            address.write_bytes(0, E::PAGE_SIZE);
            Page::from_raw(address)
        };
        let irq = self.env.mask();
        let _pool = pool.lock.lock(&irq);
        descriptors_in::<E>(table).for_each(|page| pool.unused.push(page));
        pool.tables.push(table);
        pool.unused.pop()
    }

    fn make_pools(
        self,
        kernel: &dyn KernelPages,
        take: impl Fn(Order) -> Option<NonNull<u8>>,
    ) -> Option<()> {
        let nodes = self.env.platform().nodes();
        let order = E::order_for(nodes * size_of::<Pool>())?;
        let first = take(order)?.cast::<Pool>();
        for node in 0..nodes {
            let (spare, unused, tables) =
                (array::from_fn(|_| PageStack::new()), PageStack::new(), PageStack::new());
            // SAFETY: the block is the heap's, and has room for a pool for each node.
            unsafe { first.add(node).write(Pool { lock: Lock::new(()), spare, unused, tables }) };
        }
        let irq = self.env.mask();
        let _adding = self.state().adding.lock(&irq);
        if self.state().pools.get().is_none() {
            self.state().pools.set(Some(first));
        } else {
            // SAFETY: another CPU was first, so nothing has seen this block.
            unsafe { kernel.free(first.cast(), order) };
        }
        Some(())
    }

    /// A kernel's block has no zone, so that field says whether it is from the reserve.
    pub(super) fn foreign_is_reserve(block: Page) -> bool {
        block.zone() != 0
    }
}
