//! The 64 bytes that describe each page.
//!
//! Pages are handled in blocks of `1 << order`. A block's first descriptor speaks for all of it,
//! and the others stay [`Role::Interior`]. Descriptors are never freed and all their fields are
//! atomic, so reading a stale one is safe, if not always useful.

#![allow(unsafe_code)]

use core::mem;
use core::ops::{Deref, Range};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use portable_atomic::AtomicU32;

use super::{PageEnv, Pages};
use crate::sync::{Byte, Handle, Link, Pair};
use crate::{NodeId, Order};

/// What a block is being used for, and so which list it is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Role {
    /// Not the start of a block.
    Interior,
    /// On a zone's free list.
    Free,
    /// On a CPU's page list.
    Cached,
    /// Handed out as pages.
    Pages,
    /// The same, and charged.
    PagesCharged,
    /// A large `kmalloc`.
    Large,
    /// A large `kmalloc` that was charged.
    LargeCharged,
    /// Per-CPU data.
    PerCpu,
    /// One of the heap's own tables, or the descriptors of an extension.
    Metadata,
    /// A further block of the [`Run`](super::Run) that the block before it is in.
    Continued,
    /// A slab that is a CPU's, on a CPU's partial list, or full.
    Slab,
    /// A slab on its node's partial list.
    NodePartial,
    /// A slab on its node's list of full slabs, which only debug caches keep.
    NodeFull,
    /// An empty slab that waits for a grace period.
    Retired,
}

/// All zeros is a valid descriptor, of an interior page.
#[doc(alias("page", "slab", "folio"))]
#[repr(C, align(64))]
pub(crate) struct Descriptor {
    /// A slab's free list and counters. Other roles keep their [private](Self::private) word there.
    pub pair: Pair,
    /// The cache whose slab this page is in. Every page of a slab has it, which saves `kfree` a hop.
    pub owner: Link<NonNull<()>>,
    /// The first page of the slab that this page is in.
    pub first: Link<Page>,
    pub next: Link<Page>,
    pub prev: Link<Page>,
    address: Link<NonNull<u8>>,
    serial: AtomicU32,
    role: Byte,
    order: Byte,
    node: Byte,
    /// Tells the zones of a node apart. Of a kernel's block, it says whether that came from the reserve.
    zone: Byte,
}

static_assertions::assert_eq_size!(Descriptor, [u8; 64]);

/// A page, by way of its descriptor.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Page(NonNull<Descriptor>);

// SAFETY: it stands for a shared reference to a descriptor, whose fields are all atomic.
unsafe impl Send for Page {}
// SAFETY: sharing it shares only that reference.
unsafe impl Sync for Page {}

impl Handle for Page {
    #[inline]
    fn into_raw(self) -> NonNull<u8> {
        self.0.cast()
    }

    #[inline]
    unsafe fn from_raw(raw: NonNull<u8>) -> Self {
        Self(raw.cast())
    }
}

impl Deref for Page {
    type Target = Descriptor;

    #[inline]
    fn deref(&self) -> &Descriptor {
        // SAFETY: a `Page` points into a region's descriptors or a pool's, which last as long as the heap.
        unsafe { self.0.as_ref() }
    }
}

impl Page {
    /// The descriptor `pages` further on.
    ///
    /// # Safety
    /// It must be in the same region, or the same page of a pool.
    #[inline]
    pub(super) unsafe fn add(self, pages: usize) -> Self {
        // SAFETY: the descriptors of either are one array.
        Self(unsafe { self.0.add(pages) })
    }
}

impl<E: PageEnv> Pages<'_, E> {
    /// The descriptors of `block`: one for each page, or one in all for a kernel's block.
    pub fn descriptors(self, block: Page) -> impl Iterator<Item = Page> + use<E> {
        let count = if E::ON_KERNEL_PAGES { 1 } else { block.order().pages() };
        // SAFETY: in a region, an order is only ever given to a block that lies whole in it.
        (0..count).map(move |index| unsafe { block.add(index) })
    }
}

impl Descriptor {
    /// Makes this page the first of a block.
    #[inline]
    pub(super) fn start_block(
        &self,
        at: NonNull<u8>,
        order: Order,
        node: NodeId,
        zone: u8,
        role: Role,
    ) {
        self.address.set(Some(at));
        self.order.set(order.0);
        self.node.set(node.index() as u8);
        self.zone.set(zone);
        self.set_role(role);
    }

    /// Where the block's memory starts.
    #[inline]
    pub fn address(&self) -> NonNull<u8> {
        self.address.get().unwrap_or(NonNull::dangling())
    }

    /// The same, as a number.
    #[inline]
    pub fn start(&self) -> usize {
        self.address.get().map_or(0, |address| address.addr().get())
    }

    #[inline]
    pub fn order(&self) -> Order {
        Order(self.order.get())
    }

    #[inline]
    pub(super) fn span(&self, page_shift: u32) -> Range<usize> {
        let start = self.start();
        start..start + (self.order().pages() << page_shift)
    }

    /// A run's length, a chunk's map of slots, or a free block's count of backed pages.
    #[inline]
    pub(super) fn private(&self) -> usize {
        self.pair.tag.get()
    }

    #[inline]
    pub(super) fn set_private(&self, word: usize) {
        self.pair.tag.set(word);
    }

    #[inline]
    pub fn node(&self) -> NodeId {
        NodeId::new(usize::from(self.node.get()) % NodeId::LIMIT)
    }

    #[inline]
    pub(super) fn zone(&self) -> u8 {
        self.zone.get()
    }

    #[inline]
    pub fn is(&self, role: Role) -> bool {
        self.role.get() == role as u8
    }

    pub fn role(&self) -> Role {
        // SAFETY: the byte is zero, which is the first role, or else from `set_role`.
        unsafe { mem::transmute::<u8, Role>(self.role.get()) }
    }

    #[inline]
    pub fn set_role(&self, role: Role) {
        self.role.set(role as u8);
    }

    /// How many slabs its cache had made before this one.
    pub fn serial(&self) -> u32 {
        self.serial.load(Relaxed)
    }

    pub fn set_serial(&self, serial: u32) {
        self.serial.store(serial, Relaxed);
    }
}
