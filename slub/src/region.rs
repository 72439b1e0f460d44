//! Memory, as a kernel describes it to a heap.

#![forbid(unsafe_code)]

use crate::NodeId;

/// Which devices can reach some memory. A request for one kind can be served from any below it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum ZoneKind {
    /// Every device. On a PC, the first 16 MiB.
    Dma,
    /// Devices with 32-bit addresses.
    Dma32,
    /// Any other memory.
    #[default]
    Normal,
}

impl ZoneKind {
    pub(crate) const ALL: [Self; 3] = [Self::Dma, Self::Dma32, Self::Normal];

    /// The zone's name in `/proc/buddyinfo`.
    pub const fn name(self) -> &'static str {
        ["DMA", "DMA32", "Normal"][self as usize]
    }
}

/// Memory for a heap: [`ZoneKind::Normal`] and on node 0, unless it says otherwise.
///
/// ```
/// use slub::{NodeId, Region, ZoneKind};
///
/// let low = Region::new(0x100_0000 as *mut u8, 64 << 20).on_node(NodeId::new(1)).in_zone(ZoneKind::Dma32);
/// # let _ = low;
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Region {
    pub(crate) start: *mut u8,
    pub(crate) len: usize,
    pub(crate) node: NodeId,
    pub(crate) zone: ZoneKind,
    pub(crate) is_extension: bool,
}

impl Region {
    /// The `len` bytes at `start`. Neither needs to be aligned.
    pub const fn new(start: *mut u8, len: usize) -> Self {
        Self { start, len, node: NodeId::new(0), zone: ZoneKind::Normal, is_extension: false }
    }

    /// The same memory, on `node`.
    pub const fn on_node(self, node: NodeId) -> Self {
        Self { node, ..self }
    }

    /// The same memory, in `zone`.
    pub const fn in_zone(self, zone: ZoneKind) -> Self {
        Self { zone, ..self }
    }

    /// The same memory, which starts where an earlier region of the same node and zone ends. Except with
    /// [`Tiny`](crate::Tiny), allocations of pages can then span the seam. Slabs do not, and if the seam
    /// is not aligned, they are the first to use the small blocks beside it.
    ///
    /// Its descriptors, 1/64 of its size, are allocated from the heap. If the heap has no room for
    /// them they go at the extension's start, and nothing spans that seam.
    ///
    /// ```
    /// use slub::{Heap, OneCpu, Region};
    ///
    /// let heap: Heap<OneCpu> = Heap::new(OneCpu);
    /// let memory = vec![0_u8; 2 << 20].leak().as_mut_ptr();
    /// // SAFETY: the memory is leaked, and both halves are parts of it.
    /// unsafe {
    ///     heap.add_region(Region::new(memory, 1 << 20))?;
    ///     heap.add_region(Region::new(memory.add(1 << 20), 1 << 20).as_extension())?;
    /// }
    /// assert!(heap.memory().largest_free > 400);
    /// # Ok::<(), slub::RegionError>(())
    /// ```
    pub const fn as_extension(self) -> Self {
        Self { is_extension: true, ..self }
    }
}
