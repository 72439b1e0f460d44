//! The 64 bytes that describe each page.
//!
//! Pages are handled in blocks of `1 << order`. A block's first descriptor speaks for all of it,
//! and the others stay [`Role::Interior`]. Descriptors are never freed and all their fields are
//! atomic, so reading a stale one is safe, if not always useful.

#![allow(unsafe_code)]

use core::ops::Deref;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use portable_atomic::AtomicU32;

use crate::sync::{Byte, Handle, Link, Pair};
use crate::{NodeId, Order, Platform};

macro_rules! roles {
    ($($(#[$doc:meta])* $role:ident,)*) => {
        /// What a block is being used for, and so which list it is on.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub(crate) enum Role {
            $($(#[$doc])* $role,)*
        }

        impl Role {
            /// A role's place in this list is its number.
            const ALL: &[Self] = &[$(Self::$role,)*];
        }
    };
}

roles! {
    /// Not the start of a block: inside one, or with the kernel's frame allocator.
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
    /// A slab's free list and counters. Other roles keep a word of their own in the tag.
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

    /// The descriptors of the block that starts here: one for each page, or one in all for a kernel's block.
    #[inline]
    pub fn descriptors(self, platform: &impl Platform) -> impl Iterator<Item = Self> {
        let count = if platform.kernel_pages().is_some() { 1 } else { self.order().pages() };
        // SAFETY: in a region, an order is only ever given to a block that lies whole in it.
        (0..count).rev().map(move |left| unsafe { self.add(count - 1 - left) })
    }

    /// Whether `next` starts where this block of `order` ends, in the same region.
    #[inline]
    pub(super) fn precedes(self, next: Self, order: Order) -> bool {
        self.0.as_ptr().wrapping_add(order.pages()) == next.0.as_ptr()
    }

    /// Cuts the block that starts here into blocks of `order`, each as it is yielded.
    #[inline]
    pub(super) fn split(
        self,
        order: Order,
        page_shift: u32,
    ) -> impl DoubleEndedIterator<Item = Self> + ExactSizeIterator {
        let (start, node, zone) = (self.address(), self.node(), self.zone());
        (0..self.order().pages() >> order.get()).map(move |part| {
            let pages = part << order.get();
            // SAFETY: the part is within the block, which lies whole in its region.
            let (page, address) = unsafe { (self.add(pages), start.add(pages << page_shift)) };
            page.start_block(address, order, node, zone);
            page
        })
    }
}

impl Descriptor {
    /// Makes this page the first of a block.
    #[inline]
    pub fn start_block(&self, address: NonNull<u8>, order: Order, node: NodeId, zone: u8) {
        self.address.set(Some(address));
        self.order.set(order.0);
        self.node.set(node.index() as u8);
        self.zone.set(zone);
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
    pub(super) fn set_order(&self, order: Order) {
        self.order.set(order.0);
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
        Role::ALL.get(usize::from(self.role.get())).copied().unwrap_or(Role::Interior)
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
