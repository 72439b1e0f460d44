//! Pages that hold the heap's own tables.

#![allow(unsafe_code)]

use core::marker::PhantomData;
use core::mem::MaybeUninit;

use super::{NodeOrder, Page, PageEnv, Pages, Role};
use crate::error::PageError;
use crate::{Gfp, Order};

/// A page that is to hold a `T`.
pub(crate) struct TablePage<T>(Page, PhantomData<T>);

impl<T> TablePage<T> {
    pub fn take(pages: Pages<'_, impl PageEnv>, gfp: Gfp) -> Result<Self, PageError> {
        const { assert!(size_of::<T>() <= 1 << 12 && align_of::<T>() <= 1 << 12) };
        let page = pages.take(Order::ZERO, gfp, None)?;
        page.set_role(Role::Metadata);
        Ok(Self(page, PhantomData))
    }

    pub fn page(&self) -> Page {
        self.0
    }

    /// Puts `table` in the page, where it lasts until the page is freed. Inlined, it is built there
    /// and not on the stack.
    #[inline(always)]
    pub fn fill(self, table: T) -> &'static mut T {
        // SAFETY: a source's page is aligned and the taker's alone, and none is smaller than 4 KiB.
        // This consumes the page's one `TablePage`.
        unsafe { self.0.address().cast::<MaybeUninit<T>>().as_mut() }.write(table)
    }

    /// The same for a table that is made of `N` zeros, which lie behind it in the page.
    pub fn fill_with_zeros<const N: usize>(
        self,
        table: impl FnOnce(&'static mut [u64; N]) -> T,
    ) -> &'static mut T {
        const { assert!(size_of::<T>() + size_of::<[u64; N]>() <= 1 << 12) };
        // SAFETY: as in `fill`. They are the last words of the first 4 KiB, which `T` does not reach.
        let zeros = unsafe {
            let mut zeros = self.0.address().add(1 << 12).cast::<[u64; N]>().sub(1);
            zeros.write_bytes(0, 1);
            zeros.as_mut()
        };
        self.fill(table(zeros))
    }
}

impl TablePage<NodeOrder> {
    /// Fills it with zeros, without a copy of the table on the stack.
    pub(super) fn zeroed(self) -> &'static mut NodeOrder {
        let mut table = self.0.address().cast::<NodeOrder>();
        // SAFETY: as in `fill`, and the table is all bytes.
        unsafe {
            table.write_bytes(0, 1);
            table.as_mut()
        }
    }
}
