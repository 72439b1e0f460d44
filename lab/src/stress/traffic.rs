//! Allocations and frees by tasks and interrupt handlers, which hand their objects to each other.

use core::ptr::NonNull;
use core::{fmt, hint};

use slub::{
    AllocError, CacheFlags, CacheSpec, Config, CpuId, CreateError, Gfp, Heap, Platform, RawCache,
    Stat,
};

use super::{Count, Exchange, row};
use crate::marked::Marked;
use crate::rng::Rng;

const HOT_BYTES: usize = 16;
/// Past the largest class, so that some are whole pages.
const KMALLOC_BITS: usize = 14;
const SLOTS: usize = 2048;
const BURST: usize = 32;

/// What [`Traffic`] has done.
#[derive(Debug, Default)]
pub struct TrafficCounts {
    /// Objects allocated, each of which is checked when it is freed.
    pub objects: Count,
    /// Those allocated by an interrupt handler.
    pub in_interrupts: Count,
    /// Those freed on another CPU.
    pub cross_cpu: Count,
    /// Those freed on another node.
    pub cross_node: Count,
    /// Allocations that failed.
    pub refused: Count,
}

impl fmt::Display for TrafficCounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        row(f, "objects allocated, checked and freed", &self.objects)?;
        row(f, "  allocated in timer interrupts", &self.in_interrupts)?;
        row(f, "  freed on another CPU", &self.cross_cpu)?;
        if self.cross_node.get() > 0 {
            row(f, "  freed on another node", &self.cross_node)?;
        }
        row(f, "allocations refused", &self.refused)
    }
}

/// An object on its way to whoever frees it.
struct Parcel {
    object: Marked,
    from: CpuId,
}

/// The load that the stress is made of, and that the torture adds to.
pub struct Traffic<'h, P: Platform, C: Config> {
    /// Everyone uses this cache all the time, so that they meet on its fast paths.
    hot: RawCache<'h, P, C>,
    parcels: Exchange<Parcel>,
    counts: TrafficCounts,
}

impl<'h, P: Platform, C: Config> Traffic<'h, P, C> {
    pub fn new(heap: &'h Heap<P, C>) -> Result<Self, CreateError> {
        let hot =
            heap.create_cache(CacheSpec::new("stress", HOT_BYTES).flags(CacheFlags::NO_MERGE))?;
        Ok(Self { hot, parcels: Exchange::new(SLOTS), counts: TrafficCounts::default() })
    }

    pub fn heap(&self) -> &'h Heap<P, C> {
        self.hot.heap()
    }

    /// Whether `tid` could have caught a race, and has yet to. Debug caches and sheaves do not use it.
    pub fn awaits_a_race(&self) -> bool {
        let uses_tid = !self.hot.is_debug() && self.hot.sheaf_capacity() == 0;
        C::STATS && uses_tid && self.hot.stat(Stat::CmpxchgDoubleCpuFail) == 0
    }

    /// One turn of a task.
    pub fn step(&self, rng: &mut Rng) {
        self.burst(rng);
        self.send_hot(Gfp::KERNEL, rng);
        for _ in 0..4 {
            self.send_kmalloc(Gfp::KERNEL, rng);
        }
    }

    /// One turn of an interrupt handler. It takes two objects and puts the first back, so the head
    /// of the free list is what the interrupted task saw, and only `tid` says that the rest is not.
    pub fn interrupt(&self, rng: &mut Rng) {
        let first = self.mark(self.hot.alloc(Gfp::ATOMIC), HOT_BYTES, rng);
        let second = self.mark(self.hot.alloc(Gfp::ATOMIC), HOT_BYTES, rng);
        let count = usize::from(first.is_some()) + usize::from(second.is_some());
        self.send(second, rng);
        if let Some(first) = first {
            // SAFETY: the object is this cache's, and has been given up.
            unsafe { self.hot.free(first.release()) };
        }
        self.counts.in_interrupts.add(count + usize::from(self.send_kmalloc(Gfp::ATOMIC, rng)));
    }

    /// Spends as much of its time as it can within the fast paths.
    fn burst(&self, rng: &mut Rng) {
        let stamp = rng.bits();
        let objects = (0..BURST).map_while(|_| self.hot.alloc(Gfp::KERNEL).ok());
        // SAFETY: each object is new, and is freed once, when it has been given up.
        let cycle = |object| unsafe {
            self.hot.free(hint::black_box(Marked::new(object, HOT_BYTES, stamp)).release());
        };
        self.counts.objects.add(objects.map(cycle).count());
    }

    fn send_hot(&self, gfp: Gfp, rng: &mut Rng) {
        self.send(self.mark(self.hot.alloc(gfp), HOT_BYTES, rng), rng);
    }

    /// Says whether the memory was there.
    fn send_kmalloc(&self, gfp: Gfp, rng: &mut Rng) -> bool {
        let size = any_size(KMALLOC_BITS, rng);
        let object = self.mark(self.heap().kmalloc(size, gfp), size, rng);
        let is_there = object.is_some();
        self.send(object, rng);
        is_there
    }

    /// Counts the result of allocating `size` bytes, and marks them.
    fn mark(
        &self,
        new: Result<NonNull<u8>, AllocError>,
        size: usize,
        rng: &mut Rng,
    ) -> Option<Marked> {
        if new.is_ok() { &self.counts.objects } else { &self.counts.refused }.add(1);
        // SAFETY: every caller passes a new allocation of that size.
        new.ok().map(|object| unsafe { Marked::new(object, size, rng.bits()) })
    }

    /// Leaves `object` for someone else, and frees one that was left.
    fn send(&self, object: Option<Marked>, rng: &mut Rng) {
        let parcel = object.map(|object| Parcel { object, from: self.heap().platform().cpu() });
        if let Some(parcel) = self.parcels.trade(parcel, rng) {
            self.receive(parcel);
        }
    }

    fn receive(&self, Parcel { object, from }: Parcel) {
        let platform = self.heap().platform();
        let here = platform.cpu();
        self.counts.cross_cpu.add((from != here).into());
        self.counts.cross_node.add((platform.node_of(from) != platform.node_of(here)).into());
        // SAFETY: `kfree` takes an object of any cache, and this one has been given up.
        unsafe { self.heap().kfree(object.release().as_ptr()) };
    }

    /// Frees everything. Its cache goes too.
    pub fn finish(self) -> TrafficCounts {
        self.parcels.drain().for_each(|parcel| self.receive(parcel));
        self.counts
    }
}

/// A size from 1 to `1 << bits`, as likely to be in one power of two as in another.
pub fn any_size(bits: usize, rng: &mut Rng) -> usize {
    let limit = 8 << rng.below(bits - 2);
    1 + rng.below(limit)
}
