//! The small numbers that an allocator must never mix up, and its callers' locations.

#![forbid(unsafe_code)]

use core::fmt;
use core::num::NonZero;

/// A CPU's number. A machine's CPUs count from zero, without gaps.
///
/// ```
/// assert_eq!(slub::CpuId::new(3).index(), 3);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CpuId(u16);

impl CpuId {
    /// The most CPUs that a heap serves.
    pub const LIMIT: usize = 1024;

    /// The CPU with this number.
    ///
    /// # Panics
    /// If `index` is [`LIMIT`](Self::LIMIT) or more.
    #[inline]
    pub const fn new(index: usize) -> Self {
        assert!(index < Self::LIMIT, "CPU number past CpuId::LIMIT");
        Self(index as u16)
    }

    /// The CPU's number.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// The first `count` CPUs, in rising order.
    pub fn all(count: usize) -> impl Iterator<Item = Self> + Clone {
        (0..count).map(Self::new)
    }
}

/// A NUMA node's number. A machine's nodes count from zero, without gaps.
///
/// ```
/// assert_eq!(slub::NodeId::all(2).last(), Some(slub::NodeId::new(1)));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(u8);

impl NodeId {
    /// The most nodes that a heap serves.
    pub const LIMIT: usize = 64;

    /// The node with this number.
    ///
    /// # Panics
    /// If `index` is [`LIMIT`](Self::LIMIT) or more.
    #[inline]
    pub const fn new(index: usize) -> Self {
        assert!(index < Self::LIMIT, "node number past NodeId::LIMIT");
        Self(index as u8)
    }

    /// The node's number.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// The first `count` nodes, in rising order.
    pub fn all(count: usize) -> impl Iterator<Item = Self> + Clone {
        (0..count).map(Self::new)
    }
}

/// Tells a task from every other that exists at the same time. See
/// [`Platform::task`](crate::Platform::task).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TaskId(NonZero<usize>);

impl TaskId {
    /// The task with this number, such as the address of its control block.
    #[inline]
    pub const fn new(number: NonZero<usize>) -> Self {
        Self(number)
    }

    /// The task's number.
    #[inline]
    pub const fn get(self) -> NonZero<usize> {
        self.0
    }
}

/// The size of a block of pages, as a power of two: order 3 is eight pages.
///
/// ```
/// use slub::Order;
///
/// assert_eq!(Order::for_pages(5), Order::new(3));
/// assert_eq!(Order::new(11), None);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Order(pub(crate) u8);

impl Order {
    /// One page.
    pub const ZERO: Self = Self(0);
    /// The largest block: 1,024 pages.
    #[doc(alias = "MAX_PAGE_ORDER")]
    pub const MAX: Self = Self(10);
    /// How many orders there are.
    pub const COUNT: usize = Self::MAX.get() + 1;

    /// The order with this number, unless it is past [`MAX`](Self::MAX).
    #[inline]
    pub const fn new(order: usize) -> Option<Self> {
        if order < Self::COUNT { Some(Self(order as u8)) } else { None }
    }

    /// The smallest order that holds `pages` pages.
    #[doc(alias = "get_order")]
    #[inline]
    pub const fn for_pages(pages: usize) -> Option<Self> {
        Self::new((usize::BITS - pages.saturating_sub(1).leading_zeros()) as usize)
    }

    /// The order's number.
    #[inline]
    pub const fn get(self) -> usize {
        self.0 as usize
    }

    /// The pages in a block of this order.
    #[inline]
    pub const fn pages(self) -> usize {
        1 << self.0
    }

    /// Every order, smallest first.
    pub fn all() -> impl DoubleEndedIterator<Item = Self> + Clone {
        (0..=Self::MAX.0).map(Self)
    }
}

macro_rules! display_as_number {
    ($($id:ty: $number:ident),*) => {$(
        impl fmt::Display for $id {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.$number().fmt(f)
            }
        }
    )*};
}

display_as_number!(CpuId: index, NodeId: index, Order: get);

/// Where the user called the heap.
pub(crate) type Caller = &'static core::panic::Location<'static>;
