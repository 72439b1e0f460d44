//! What `vmalloc` needs from the kernel's page tables, and its calls to them.

#![allow(unsafe_code)]

use core::ops::Range;
use core::ptr::NonNull;

use super::{Backing, Vmalloc};
use crate::ids::Caller;
use crate::kmalloc::Kmalloc;
use crate::page::{PageLayout, Pages};
use crate::platform::Env;
use crate::slab::SlabEnv;
use crate::{AllocError, Config, Gfp, NodeId, Platform};

/// The page tables behind a [`Vmalloc`](super::Vmalloc)'s window.
///
/// Pages have the heap's size. Calls for different addresses come from many CPUs at once, with no
/// lock of the heap's held, so a method may allocate from the heap.
///
/// # Safety
/// - Once [`map`](Self::map) has succeeded, every CPU that reads or writes the page at that address
///   reaches the frame.
/// - Once [`unmap`](Self::unmap) and then [`flush`](Self::flush) have returned, no CPU does.
pub unsafe trait Mapper: Sync {
    /// Maps the page at `address` to `frame`, which is a page of the heap, at its address in the heap.
    /// A new page table is to be allocated with `gfp`. On failure the page stays unmapped.
    ///
    /// # Safety
    /// The page must be in the window and not mapped, and the frame must be the caller's.
    #[doc(alias = "vmap_pages_range")]
    unsafe fn map(&self, address: usize, frame: NonNull<u8>, gfp: Gfp) -> Result<(), AllocError>;

    /// Unmaps the page at `address`. TLBs may hold on to it until the next flush.
    ///
    /// # Safety
    /// The page must be from [`map`](Self::map), and out of use.
    #[doc(alias = "vunmap_range_noflush")]
    unsafe fn unmap(&self, address: usize);

    /// Drops `addresses` from every CPU's TLB, and waits until that is done. It is never called in
    /// [`Context::Atomic`](crate::Context).
    #[doc(alias = "flush_tlb_kernel_range")]
    fn flush(&self, addresses: Range<usize>);
}

impl<M: Mapper, P: Platform, C: Config> Vmalloc<'_, M, P, C> {
    /// Maps a new page at each address of `area`. On failure, `backing` holds those that it did.
    #[doc(alias = "__vmalloc_area_node")]
    pub(super) fn fill(
        &self,
        area: Range<usize>,
        backing: &mut Backing,
        gfp: Gfp,
        node: Option<NodeId>,
        caller: Caller,
    ) -> Result<(), AllocError> {
        // A request that cannot succeed must not empty the heap on its way to finding out.
        if !Pages::of(self.heap).could_hold(area.len() / Self::PAGE_SIZE) {
            return Err(AllocError);
        }
        if gfp.contains(Gfp::ACCOUNT) {
            backing.charged = self.heap.charge(self.pointer(area.start), area.len());
            if !backing.charged {
                return Err(AllocError);
            }
        }
        let for_tables = self.heap.resolve_context(gfp) & (Gfp::KERNEL | Gfp::ATOMIC);
        for address in area.step_by(Self::PAGE_SIZE) {
            let frame =
                Kmalloc::of(self.heap).take_pages(PageLayout::run(1), gfp, node, caller)?.first;
            // SAFETY: the area and the frame are this call's, and the area was flushed when freed.
            unsafe { self.mapper.map(address, frame.address(), for_tables) }
                .inspect_err(|_| Kmalloc::of(self.heap).free_block(frame))?;
            backing.frames.push_back(frame);
        }
        Ok(())
    }

    /// Unmaps and frees all but the first `kept` pages of the busy area at `start`. It waits.
    pub(super) fn unmap_from(&self, start: usize, backing: &mut Backing, kept: usize) {
        let frames = &mut backing.frames;
        let mapped = start + kept * Self::PAGE_SIZE..start + frames.len() * Self::PAGE_SIZE;
        if mapped.is_empty() {
            return;
        }
        for address in mapped.clone().step_by(Self::PAGE_SIZE) {
            // SAFETY: the area has a page for each frame, and its owner has given these up.
            unsafe { self.mapper.unmap(address) };
        }
        self.mapper.flush(mapped);
        while let Some(frame) = frames.last().filter(|_| frames.len() > kept) {
            frames.remove(frame);
            Kmalloc::of(self.heap).free_block(frame);
        }
    }
}
