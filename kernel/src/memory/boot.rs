//! The boot allocator, like Linux's memblock. What it has not handed out goes to the heap.

use core::ops::Range;
use core::{iter, ptr};

use arrayvec::ArrayVec;
use lab::job::Exit;
use slub::{NodeId, Region, ZoneKind};
use x86_64::{VirtAddr, align_down, align_up};

use super::PAGE_BYTES;
use crate::exit;

const DMA_END: u64 = 16 << 20;
const DMA32_END: u64 = 4 << 30;

unsafe extern "C" {
    static image_end: u8;
}

/// Unused RAM: whole pages, in rising order.
#[doc(alias = "memblock")]
pub struct BootMemory {
    free: ArrayVec<Range<u64>, 256>,
}

impl BootMemory {
    /// What is left of `usable` above the kernel's image, and apart from `initrd`.
    ///
    /// # Safety
    /// All of that must be RAM that nothing uses.
    pub unsafe fn new(usable: impl Iterator<Item = Range<u64>>, initrd: &[u8]) -> Self {
        let pages =
            |ram: Range<u64>| align_up(ram.start, PAGE_BYTES)..align_down(ram.end, PAGE_BYTES);
        let mut memory = Self { free: usable.map(pages).collect() };
        memory.free.sort_unstable_by_key(|ram| ram.start);
        memory.remove(0..(&raw const image_end).addr() as u64);
        let initrd = initrd.as_ptr_range();
        memory.remove(initrd.start.addr() as u64..initrd.end.addr() as u64);
        memory
    }

    fn remove(&mut self, used: Range<u64>) {
        let used = align_down(used.start, PAGE_BYTES)..align_up(used.end, PAGE_BYTES);
        let around = |ram: Range<u64>| {
            [ram.start..ram.end.min(used.start), ram.start.max(used.end)..ram.end]
        };
        self.free = self.free.drain(..).flat_map(around).filter(|ram| !ram.is_empty()).collect();
    }

    /// The end of the highest free range.
    pub fn end(&self) -> u64 {
        self.free.last().map_or(0, |ram| ram.end)
    }

    /// Takes whole pages from the top of the memory below 4 GiB, which `entry.s` has mapped.
    pub fn take(&mut self, bytes: u64) -> Range<u64> {
        let fits = |ram: &&mut Range<u64>| ram.end <= DMA32_END && ram.end - ram.start >= bytes;
        let Some(ram) = self.free.iter_mut().rfind(fits) else { exit::with(Exit::OutOfMemory) };
        ram.end -= align_up(bytes, PAGE_BYTES);
        ram.end..ram.end + bytes
    }

    /// The top of a new stack.
    pub fn take_stack(&mut self, bytes: u64) -> VirtAddr {
        VirtAddr::new(self.take(bytes).end)
    }

    /// Whether any of it is on `node`.
    pub fn has_node(&self, node: NodeId) -> bool {
        self.zone_ranges().any(|range| range.node == node)
    }

    /// Takes `bytes` in one piece from `node`, above the DMA zone, if it has them.
    pub fn take_region(&mut self, node: NodeId, bytes: u64) -> Option<Region> {
        let fits = |it: &ZoneRange| {
            it.node == node && it.zone != ZoneKind::Dma && it.ram.end - it.ram.start >= bytes
        };
        let mut range = self.zone_ranges().filter(fits).last()?;
        range.ram.start = range.ram.end - bytes;
        self.remove(range.ram.clone());
        Some(range.into())
    }

    /// All that is left.
    pub fn into_regions(self) -> impl Iterator<Item = Region> {
        self.free.into_iter().flat_map(ZoneRange::split).map(Region::from)
    }

    fn zone_ranges(&self) -> impl Iterator<Item = ZoneRange> {
        self.free.iter().cloned().flat_map(ZoneRange::split)
    }
}

/// RAM that lies within one node and one zone.
struct ZoneRange {
    ram: Range<u64>,
    node: NodeId,
    zone: ZoneKind,
}

impl ZoneRange {
    fn split(mut ram: Range<u64>) -> impl Iterator<Item = Self> {
        iter::from_fn(move || {
            let first = (!ram.is_empty()).then(|| Self::first_of(&ram))?;
            ram.start = first.ram.end;
            Some(first)
        })
    }

    fn first_of(ram: &Range<u64>) -> Self {
        let (zone, zone_end) = match ram.start {
            0..DMA_END => (ZoneKind::Dma, DMA_END),
            DMA_END..DMA32_END => (ZoneKind::Dma32, DMA32_END),
            _ => (ZoneKind::Normal, u64::MAX),
        };
        let (node, end) = smp::topology().node_at(ram.start..ram.end.min(zone_end));
        Self { ram: ram.start..end, node: NodeId::new(node.index()), zone }
    }
}

impl From<ZoneRange> for Region {
    fn from(ZoneRange { ram, node, zone }: ZoneRange) -> Self {
        let start = ptr::with_exposed_provenance_mut(ram.start as usize);
        Self::new(start, (ram.end - ram.start) as usize).on_node(node).in_zone(zone)
    }
}
