//! The bytes in a page: tables, zeroing, and handing them back. The rest works on descriptors.

#![allow(unsafe_code)]

use core::marker::PhantomData;
use core::mem::{MaybeUninit, offset_of};
use core::ptr::NonNull;

use super::per_cpu::CpuData;
use super::zone::LockedZone;
use super::{Page, PageEnv, PageSource, Pages, RegionRef, Role, Run};
use crate::error::PageError;
use crate::platform::{Mark, PerCpu};
use crate::{Gfp, Order, Platform};

/// A page that is to hold one of the heap's own tables, a `T`.
pub(crate) struct TablePage<T>(Page, PhantomData<T>);

impl<T> TablePage<T> {
    pub fn take(source: impl PageSource, gfp: Gfp) -> Result<Self, PageError> {
        const { assert!(size_of::<T>() <= 1 << 12 && align_of::<T>() <= 1 << 12) };
        let page = source.take(Order::ZERO, gfp, None)?;
        page.set_role(Role::Metadata);
        Ok(Self(page, PhantomData))
    }

    pub fn page(&self) -> Page {
        self.0
    }

    /// Puts `table` in the page, where it lasts until the page is freed.
    pub fn fill(self, table: T) -> &'static mut T {
        // SAFETY: a source's page is aligned and the taker's alone, and none is smaller than 4 KiB.
        // This consumes the page's one `TablePage`.
        unsafe { self.0.address().cast::<MaybeUninit<T>>().as_mut() }.write(table)
    }
}

impl<T: Copy, const N: usize> TablePage<[[T; N]; N]> {
    /// Makes every entry `entry`, without a copy of the table on the stack.
    pub fn fill_with(self, entry: T) -> &'static mut [[T; N]; N] {
        let first = self.0.address().cast::<T>();
        // SAFETY: as in `fill`, and every entry is written before the table is read.
        unsafe {
            (0..N * N).for_each(|index| first.add(index).write(entry));
            first.cast().as_mut()
        }
    }
}

impl<E: PageEnv> Pages<'_, E> {
    /// Zeroes a run from its page number `from` on.
    pub fn zero_run(self, run: Run, from: usize) {
        let (bytes, skipped) = (Self::run_bytes(run), from.min(run.pages) << E::PAGE_SHIFT);
        // SAFETY: the holder of a run owns its pages, and these are among them.
        unsafe {
            let start = bytes.cast::<u8>().add(skipped);
            let pages = NonNull::slice_from_raw_parts(start, bytes.len() - skipped);
            self.env.platform().zero_pages(pages);
        }
    }

    /// Offers the platform `block`, if it is on a free list of `zone`.
    pub(super) fn release_if_free(self, zone: &LockedZone<'_, E>, block: Page) {
        if zone.has(block) && block.is(Role::Free) {
            // SAFETY: the block is free, and its zone's lock keeps it so.
            unsafe { self.env.platform().release_pages(Self::run_bytes(Run::of_block(block))) };
        }
    }

    pub(super) fn alloc_cpu_data(self) -> Result<PerCpu<CpuData>, PageError> {
        // SAFETY: zeros are a CPU with no pages and no mark, and the slot has the room.
        self.alloc_per_cpu().map(|slot| unsafe { slot.beside(0) })
    }
}

impl PerCpu<CpuData> {
    pub(super) fn marks(self) -> PerCpu<Mark> {
        // SAFETY: that field is a mark.
        unsafe { self.beside(offset_of!(CpuData, mark)) }
    }
}

impl RegionRef {
    /// Frees a block of this region to its frame source, and says whether it has one.
    #[inline]
    pub(super) fn return_to_source(self, block: Page) -> bool {
        // SAFETY: every block of such a region came from its source, with this order.
        self.source.map(|source| unsafe { source.free(block.address(), block.order()) }).is_some()
    }
}
