//! `kmalloc` of every size and kind, `krealloc`, and blocks of pages.

use alloc::vec;
use core::ptr::NonNull;
use core::slice;

use slub::{Config, Gfp, Heap, NodeId, Order, Platform};

use super::{Activity, Counts};
use crate::marked::Marked;
use crate::rng::Rng;
use crate::stress::{Count, Exchange, any_size};

const USUAL_BITS: usize = 15;
const DMA_END: u64 = 16 << 20;
const DMA32_END: u64 = 4 << 30;
const FLAGS: [Gfp; 6] =
    [Gfp::ZERO, Gfp::THISNODE, Gfp::DMA, Gfp::DMA32, Gfp::RECLAIMABLE, Gfp::ACCOUNT];

pub struct Kmalloc<'h, P: Platform, C: Config> {
    heap: &'h Heap<P, C>,
    objects: Exchange<Marked>,
    blocks: Exchange<Marked>,
    allocations: Count,
    reallocations: Count,
    page_blocks: Count,
}

impl<'h, P: Platform, C: Config> Kmalloc<'h, P, C> {
    pub fn new(heap: &'h Heap<P, C>) -> Self {
        let (allocations, reallocations, page_blocks) = Default::default();
        let (objects, blocks) = (Exchange::new(256), Exchange::new(16));
        Self { heap, objects, blocks, allocations, reallocations, page_blocks }
    }

    fn any_node(&self, rng: &mut Rng) -> NodeId {
        NodeId::new(rng.below(self.heap.platform().nodes()))
    }

    fn any_size(rng: &mut Rng) -> usize {
        let all_bits = Heap::<P, C>::KMALLOC_MAX_SIZE.ilog2() as usize;
        any_size(if rng.chance(2) { all_bits } else { USUAL_BITS }, rng)
    }

    fn allocate(&self, rng: &mut Rng) -> Option<Marked> {
        let (size, gfp) = (Self::any_size(rng), any_flags(rng));
        let object = self.heap.kmalloc_node(size, gfp, self.any_node(rng)).ok()?;
        self.allocations.add(1);
        // SAFETY: it is new, and of that size.
        Some(unsafe { accept(object, size, gfp, rng) })
    }

    fn reallocate(&self, old: Marked, rng: &mut Rng) -> Marked {
        let size = Self::any_size(rng);
        // SAFETY: `old` is live. If this fails it stays so, and if not, only its pattern is used.
        unsafe {
            let Ok(new) = self.heap.krealloc(old.start().as_ptr(), size, Gfp::KERNEL) else {
                return old;
            };
            old.check_copy(new, size.min(old.bytes()));
            self.reallocations.add(1);
            Marked::new(new, size, rng.bits())
        }
    }

    fn allocate_block(&self, rng: &mut Rng) -> Option<Marked> {
        let order = Order::for_pages(Self::any_size(rng).div_ceil(Heap::<P, C>::PAGE_SIZE))?;
        let gfp = any_flags(rng);
        let block = self.heap.alloc_pages(order, gfp, Some(self.any_node(rng))).ok()?;
        self.page_blocks.add(1);
        // SAFETY: it is new, and of that size.
        Some(unsafe { accept(block, order.pages() * Heap::<P, C>::PAGE_SIZE, gfp, rng) })
    }

    fn free(&self, object: Marked) {
        // SAFETY: it is from `kmalloc`, and has been given up.
        unsafe { self.heap.kfree(object.release().as_ptr()) };
    }

    fn free_block(&self, block: Marked) {
        // SAFETY: it is from `alloc_pages`, and has been given up.
        unsafe { self.heap.free_pages(block.release()) };
    }
}

/// A scarce zone or node often has nothing, and reclaiming for it each time would be all that ran.
fn any_flags(rng: &mut Rng) -> Gfp {
    let flags: Gfp = FLAGS.into_iter().filter(|_| rng.chance(10)).collect();
    let is_scarce = flags.intersects(Gfp::THISNODE | Gfp::DMA | Gfp::DMA32);
    if is_scarce || rng.chance(30) { flags | Gfp::NOWAIT } else { flags | Gfp::KERNEL }
}

/// Checks that a new allocation is what `gfp` asked for, and marks it.
///
/// # Safety
/// As for [`Marked::new`].
unsafe fn accept(start: NonNull<u8>, size: usize, gfp: Gfp, rng: &mut Rng) -> Marked {
    let address = start.addr().get();
    assert!(address.trailing_zeros() >= size.trailing_zeros(), "{size} bytes at {start:p}");
    for (zone, end) in [(Gfp::DMA, DMA_END), (Gfp::DMA32, DMA32_END)] {
        assert!(
            !gfp.contains(zone) || address as u64 + size as u64 <= end,
            "{start:p} for {gfp:?}"
        );
    }
    // SAFETY: the caller gives us the bytes, and those that are read were asked to be zeroed.
    unsafe {
        let is_zero = || {
            slice::from_raw_parts(start.as_ptr(), size).iter().fold(0, |all, byte| all | byte) == 0
        };
        assert!(
            !gfp.contains(Gfp::ZERO) || is_zero(),
            "the {size} bytes at {start:p} are not zero"
        );
        Marked::new(start, size, rng.bits())
    }
}

impl<P: Platform, C: Config> Activity for Kmalloc<'_, P, C> {
    fn step(&self, rng: &mut Rng) {
        let given = match self.objects.trade(self.allocate(rng), rng) {
            Some(old) if rng.chance(30) => self.objects.trade(Some(self.reallocate(old, rng)), rng),
            other => other,
        };
        given.into_iter().for_each(|object| self.free(object));
        if rng.chance(20) {
            let given = self.blocks.trade(self.allocate_block(rng), rng);
            given.into_iter().for_each(|block| self.free_block(block));
        }
    }

    fn finish(&self) -> Counts {
        self.objects.drain().for_each(|object| self.free(object));
        self.blocks.drain().for_each(|block| self.free_block(block));
        vec![
            ("kmalloc with a node and flags", self.allocations.get()),
            ("krealloc", self.reallocations.get()),
            ("blocks of pages", self.page_blocks.get()),
        ]
    }
}

/// Has `heap` make the caches that it makes on demand and then keeps, so that an audit can follow.
pub fn prepare(heap: &Heap<impl Platform, impl slub::Config>) {
    for size in (3..=17).map(|shift| 1 << shift).chain([96, 192]) {
        if let Ok(object) = heap.kmalloc(size, Gfp::KERNEL | Gfp::DMA32) {
            // SAFETY: it is live, and not used again.
            unsafe { heap.kfree(object.as_ptr()) };
        }
    }
}
