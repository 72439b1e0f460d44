//! What an address in the window is, and how much of the window is in use.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::{Mapper, Vmalloc};
use crate::platform::Env;
use crate::{Config, Platform};

/// The end of an allocation that a guard page is at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GuardSide {
    /// Before its first byte, where a stack overflows.
    Below,
    /// After its last page, where a buffer overflows.
    Above,
}

/// An unmapped page next to an allocation. See [`Vmalloc::guard_at`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GuardPage {
    /// The allocation's addresses.
    pub area: Range<usize>,
    /// Which of its two guards this is.
    pub side: GuardSide,
}

/// What a [`Vmalloc`] holds, with the frees that still wait for a flush.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VmallocUsage {
    /// The allocations.
    pub areas: usize,
    /// Their pages, without the guards.
    pub pages: usize,
}

impl<M: Mapper, P: Platform, C: Config> Vmalloc<'_, M, P, C> {
    /// Whether `address` is in the window, allocated or not.
    #[doc(alias = "is_vmalloc_addr")]
    pub fn contains(&self, address: usize) -> bool {
        self.window().contains(&address)
    }

    /// The guard page that holds `address`, if one does.
    ///
    /// A page fault handler can call it. If the fault came while this CPU was changing the list of
    /// areas, the list cannot be read, and the answer is `None`.
    pub fn guard_at(&self, address: usize) -> Option<GuardPage> {
        let irq = self.heap.mask();
        if self.holder.get() == irq.cpu().index() + 1 {
            return None;
        }
        let area = self.with_areas(|areas| areas.around(address).map(|(area, _)| area))?;
        let side = if address < area.start { GuardSide::Below } else { GuardSide::Above };
        (!area.contains(&address)).then_some(GuardPage { area, side })
    }

    /// How much is allocated.
    pub fn usage(&self) -> VmallocUsage {
        self.with_areas(|areas| VmallocUsage {
            areas: areas.count,
            pages: areas.bytes / Self::PAGE_SIZE,
        })
    }
}
