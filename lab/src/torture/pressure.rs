//! Memory driven to exhaustion and back, while a shrinker gives up what it has, and a mempool
//! goes on serving.

use alloc::vec;
use core::ptr::NonNull;
use core::time::Duration;

use slub::{AllocError, Config, Gfp, Heap, Mempool, Platform, Shrinker};
use spin::mutex::SpinMutex;

use super::{Activity, Counts, Facilities};
use crate::marked::Marked;
use crate::rng::Rng;
use crate::stress::{Count, Exchange};

/// Before the first exhaustion, so that there is something to reclaim.
const WARM_UP_STEPS: usize = 50;
/// About this many allocations fill the heap, however large it is.
const FILL_STEPS: usize = 4096;
const SMALLEST: usize = 64;
const DISPOSABLE_BYTES: usize = 1000;
const POOL_BYTES: usize = 16 << 10;
const POOL_CAPACITY: usize = 4;

pub struct Pressure<'h, P: Platform, C: Config> {
    heap: &'h Heap<P, C>,
    machine: &'h dyn Facilities,
    /// When the next exhaustion is due. It is held while one goes on.
    due: SpinMutex<Duration>,
    /// Stands for a cache of files, which is kept only while memory is plentiful.
    disposable: Exchange<Marked>,
    pool: Mempool<'h, P, C>,
    from_pool: Count,
    from_reserve: Count,
    exhaustions: Count,
    shrunk: Count,
}

/// The start of a hoarded object. A list anywhere else would need memory of its own.
struct Link {
    earlier: Option<NonNull<Link>>,
    rest: Marked,
}

impl<'h, P: Platform, C: Config> Pressure<'h, P, C> {
    pub fn new(heap: &'h Heap<P, C>, machine: &'h dyn Facilities) -> Result<Self, AllocError> {
        let pool = Mempool::of_bytes(heap, POOL_BYTES, POOL_CAPACITY, Gfp::KERNEL)?;
        let (due, from_pool, from_reserve, exhaustions, shrunk) = Default::default();
        let disposable = Exchange::new(2048);
        Ok(Self {
            heap,
            machine,
            due,
            disposable,
            pool,
            from_pool,
            from_reserve,
            exhaustions,
            shrunk,
        })
    }

    /// Stands for a write to disk, which must be able to go on in order to free memory.
    fn use_pool(&self, rng: &mut Rng) {
        let element = self.pool.alloc(Gfp::KERNEL).expect("a mempool waits rather than fail");
        self.from_pool.add(1);
        self.from_reserve.add((self.pool.reserved() < POOL_CAPACITY).into());
        // SAFETY: the element is new, of that size, and freed once it has been given up.
        unsafe { self.pool.free(Marked::new(element, POOL_BYTES, rng.bits()).release()) };
    }

    /// Allocates until not even the smallest size can be had, and returns the last of the chain.
    fn hoard(&self, rng: &mut Rng) -> Option<NonNull<Link>> {
        let all = self.heap.memory().total * Heap::<P, C>::PAGE_SIZE;
        let mut size = (all / FILL_STEPS).next_power_of_two().min(Heap::<P, C>::KMALLOC_MAX_SIZE);
        let mut last = None;
        while size >= SMALLEST {
            let Ok(object) = self.heap.kmalloc(size, Gfp::KERNEL) else {
                size /= 4;
                continue;
            };
            // SAFETY: the object is new, aligned, and larger than a link.
            unsafe {
                let rest = Marked::new(
                    object.add(size_of::<Link>()),
                    size - size_of::<Link>(),
                    rng.bits(),
                );
                object.cast().write(Link { earlier: last, rest });
            }
            last = Some(object.cast());
        }
        last
    }

    fn exhaust(&self, rng: &mut Rng) {
        let mut last = self.hoard(rng);
        self.exhaustions.add(1);
        self.use_pool(rng);
        while let Some(link) = last {
            // SAFETY: `hoard` wrote the link, and each is read and freed once.
            unsafe {
                let Link { earlier, rest } = link.read();
                rest.release();
                self.heap.kfree(link.as_ptr().cast());
                last = earlier;
            }
        }
    }

    fn add_disposable(&self, rng: &mut Rng) {
        let gfp = Gfp::NOWAIT | Gfp::RECLAIMABLE;
        let Ok(new) = self.heap.kmalloc(DISPOSABLE_BYTES, gfp) else { return };
        // SAFETY: it is new, and of that size.
        let new = unsafe { Marked::new(new, DISPOSABLE_BYTES, rng.bits()) };
        self.disposable.trade(Some(new), rng).into_iter().for_each(|old| self.dispose(old));
    }

    fn dispose(&self, object: Marked) {
        // SAFETY: it is from `kmalloc`, and has been given up.
        unsafe { self.heap.kfree(object.release().as_ptr()) };
    }
}

impl<P: Platform, C: Config> Shrinker for Pressure<'_, P, C> {
    fn shrink(&self) -> usize {
        let freed = self.disposable.drain().map(|object| self.dispose(object)).count();
        self.shrunk.add(freed);
        freed
    }
}

impl<P: Platform, C: Config> Activity for Pressure<'_, P, C> {
    fn step(&self, rng: &mut Rng) {
        self.use_pool(rng);
        // While the heap is being emptied, nothing is added for the shrinker, so that it runs dry.
        let Some(mut due) = self.due.try_lock() else { return };
        for _ in 0..16 {
            self.add_disposable(rng);
        }
        let start = self.machine.now();
        if start >= *due && self.from_pool.get() >= WARM_UP_STEPS {
            self.exhaust(rng);
            let end = self.machine.now();
            // Memory is plentiful for half of the time.
            *due = end + (end - start);
        }
    }

    fn finish(&self) -> Counts {
        self.disposable.drain().for_each(|object| self.dispose(object));
        vec![
            ("times out of memory and back", self.exhaustions.get()),
            ("objects given up by a shrinker", self.shrunk.get()),
            ("mempool elements", self.from_pool.get()),
            ("  while its reserve was in use", self.from_reserve.get()),
        ]
    }
}
