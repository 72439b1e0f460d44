//! Pages, from one of two [sources](PageSource): our buddy allocator, or another kernel's.
//!
//! Pages come in *blocks* of `1 << order`, which are aligned to their size. A *run* is any number of
//! consecutive pages.

mod buddy;
mod descriptor;
mod kernel;
mod list;
mod nodes;
mod per_cpu;
mod request;
mod run;
mod source;
mod table;

use buddy::BuddyState;
pub use buddy::{Buddy, FrugalBuddy};
pub(crate) use buddy::{CpuPages, blocks_of, free_buddy};
pub(crate) use descriptor::{Descriptor, Page, Role};
use kernel::Pools;
pub use kernel::{BlockTag, KernelBlock, KernelPages};
pub(crate) use list::{ListSnapshot, PackedList, PageList, PageStack};
use nodes::NodeOrder;
use per_cpu::CpuData;
pub use request::PageRequest;
pub(crate) use run::{PageLayout, Run};
pub use source::PageSource;
pub(crate) use source::Source;
pub(crate) use table::TablePage;

use crate::platform::{Env, Lock, PerCpu};
use crate::sync::Link;
use crate::{NodeId, Order};

/// What this layer needs of its environment.
pub(crate) trait PageEnv: Env {
    type Source: Source;

    /// The bytes of a slot of per-CPU data: a multiple of 128, and at least that.
    const SLOT_BYTES: usize;
    const FRUGAL: bool = Self::Source::IS_FRUGAL;
    const ON_KERNEL_PAGES: bool = Self::Source::IS_KERNELS;

    fn page_source(&self) -> &Self::Source;
    fn page_allocator(&self) -> &PageAllocator;

    /// Whether to fail a request. This and the next two are not called for slabs, whose caches
    /// tell the hooks themselves.
    fn fail_block(&self, order: Order) -> bool;
    fn block_taken(&self, order: Order, node: NodeId);
    fn block_returned(&self, order: Order, node: NodeId);
    /// Tells the hooks of one taking of a zone's lock, before or after it.
    fn note_zone_lock(&self);

    /// Frees what has waited for a grace period long enough, and says whether anything was waiting.
    fn free_deferred(&self) -> bool {
        false
    }

    fn source(&self) -> Pages<'_, Self> {
        Pages::of(self)
    }
}

/// This layer's state. Of the two sources' parts, one stays empty.
pub(crate) struct PageAllocator {
    buddy: BuddyState,
    pools: Pools,
    /// Both are absent until [`Pages::start`].
    cpu_data: Link<PerCpu<CpuData>>,
    node_order: Link<&'static NodeOrder>,
    /// The chunks of per-CPU data. Those with a free slot come first.
    chunks: Lock<PageList>,
}

impl PageAllocator {
    pub const fn new<E: PageEnv>() -> Self {
        Self {
            buddy: BuddyState::new::<E>(),
            pools: Pools::new(),
            cpu_data: Link::none(),
            node_order: Link::none(),
            chunks: Lock::new(PageList::new()),
        }
    }
}

/// This layer in its environment.
pub(crate) struct Pages<'a, E> {
    env: &'a E,
}

crate::macros::impl_copy!([E] Pages<'_, E>);

impl<'a, E: PageEnv> Pages<'a, E> {
    pub fn of(env: &'a E) -> Self {
        Self { env }
    }

    fn state(self) -> &'a PageAllocator {
        self.env.page_allocator()
    }
}

#[cfg(test)]
mod tests;
