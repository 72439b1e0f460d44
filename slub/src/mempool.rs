//! A reserve of equal elements, for a path that must go on when the heap is empty.
//!
//! The reserve is an array of pointers, so it never writes to an element, and a constructed object
//! stays constructed.

#![allow(unsafe_code)]

use core::fmt;
use core::ptr::NonNull;

use crate::platform::{Env, Lock};
use crate::slab::debug::check_context;
use crate::sync::Word;
use crate::{AllocError, Config, Gfp, Heap, Order, Platform, RawCache};

/// How often a waiter looks at the reserve before it tries the heap again, which disturbs every CPU.
const PATIENCE: u32 = 1024;

enum Source<'a, P: Platform, C: Config> {
    Cache(&'a RawCache<'a, P, C>),
    Kmalloc(usize),
    Pages(Order),
}

/// Elements set aside for when the heap has none, such as the requests that write memory to disk.
///
/// A blocking [`alloc`](Self::alloc) never fails: at worst it waits for another user's
/// [`free`](Self::free). So each user must free in bounded time, and not wait for a second element
/// while it holds one. A pool with a capacity of zero has nothing to wait for, and fails as its heap does.
///
/// Dropping the pool frees its reserve. Elements that are still out stay valid.
///
/// ```
/// use slub::{Gfp, Mempool};
/// # let heap = slub::Heap::new(slub::Hosted::new());
///
/// let requests = Mempool::of_bytes(&heap, 512, 4, Gfp::KERNEL)?;
/// let request = requests.alloc(Gfp::KERNEL)?;
/// assert_eq!(requests.reserved(), 4, "the heap had memory, so the reserve was spared");
/// // SAFETY: it is live, and not used again.
/// unsafe { requests.free(request) };
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
#[doc(alias = "mempool_t")]
pub struct Mempool<'a, P: Platform, C: Config = ()> {
    heap: &'a Heap<P, C>,
    source: Source<'a, P, C>,
    /// The flags that say what kind of memory the elements are.
    kind: Gfp,
    slots: NonNull<[NonNull<u8>]>,
    /// How many of the slots hold an element. It changes only under `lock`.
    reserved: Word,
    lock: Lock<()>,
}

// SAFETY: the slots are the pool's own, and are touched only under the lock.
unsafe impl<P: Platform, C: Config> Send for Mempool<'_, P, C> {}
// SAFETY: as for `Send`.
unsafe impl<P: Platform, C: Config> Sync for Mempool<'_, P, C> {}

impl<'a, P: Platform, C: Config> Mempool<'a, P, C> {
    /// A pool that sets aside `capacity` objects of `cache`, allocated now with `gfp`.
    #[doc(alias = "mempool_create_slab_pool")]
    pub fn of_objects(
        cache: &'a RawCache<'a, P, C>,
        capacity: usize,
        gfp: Gfp,
    ) -> Result<Self, AllocError> {
        Self::new(cache.heap(), Source::Cache(cache), capacity, gfp)
    }

    /// A pool that sets aside `capacity` `kmalloc`s of `size` bytes, allocated now with `gfp`. Its
    /// zone, and whether it is accounted, hold for every later element too.
    #[doc(alias = "mempool_create_kmalloc_pool")]
    pub fn of_bytes(
        heap: &'a Heap<P, C>,
        size: usize,
        capacity: usize,
        gfp: Gfp,
    ) -> Result<Self, AllocError> {
        Self::new(heap, Source::Kmalloc(size), capacity, gfp)
    }

    /// As [`of_bytes`](Self::of_bytes), but of blocks of pages.
    #[doc(alias = "mempool_create_page_pool")]
    pub fn of_pages(
        heap: &'a Heap<P, C>,
        order: Order,
        capacity: usize,
        gfp: Gfp,
    ) -> Result<Self, AllocError> {
        Self::new(heap, Source::Pages(order), capacity, gfp)
    }

    fn new(
        heap: &'a Heap<P, C>,
        source: Source<'a, P, C>,
        capacity: usize,
        gfp: Gfp,
    ) -> Result<Self, AllocError> {
        let slots = heap.kmalloc_array(capacity, size_of::<NonNull<u8>>(), gfp.urgency())?;
        let pool = Self {
            heap,
            source,
            kind: gfp - gfp.urgency() - Gfp::ZERO,
            slots: NonNull::slice_from_raw_parts(slots.cast(), capacity),
            reserved: Word::new(0),
            lock: Lock::new(()),
        };
        for _ in 0..capacity {
            // SAFETY: the element is new, and from this pool's source.
            unsafe { pool.free(pool.alloc_new(gfp.urgency())?) };
        }
        Ok(pool)
    }

    /// An element: from the heap if that is easy, and else from the reserve. If that is empty too, it
    /// fails, or with [`Gfp::KERNEL`] reclaims and waits until there is one.
    ///
    /// It refuses a flag that asks for another kind of memory than the pool was made with.
    #[doc(alias = "mempool_alloc")]
    #[track_caller]
    pub fn alloc(&self, gfp: Gfp) -> Result<NonNull<u8>, AllocError> {
        check_context(self.heap, gfp, None, core::panic::Location::caller());
        if !self.accepts(gfp) {
            return Err(AllocError);
        }
        let may_wait = gfp.contains(Gfp::KERNEL) && self.heap.may_wait();
        let element = match self.alloc_new(Gfp::NOWAIT).ok().or_else(|| self.pop()) {
            Some(element) => element,
            None if may_wait && self.capacity() == 0 => self.alloc_new(Gfp::KERNEL)?,
            None if may_wait => self.wait(),
            None => self.alloc_new(gfp & Gfp::ATOMIC)?,
        };
        if gfp.contains(Gfp::ZERO) {
            // SAFETY: the element is the caller's now, and has at least this many bytes.
            unsafe { element.write_bytes(0, self.element_bytes()) };
        }
        Ok(element)
    }

    /// Frees an element: to the reserve if that is short, and else to the heap. It does not block.
    ///
    /// # Safety
    /// `element` must be live and from this pool, and is not used again.
    #[doc(alias = "mempool_free")]
    #[track_caller]
    pub unsafe fn free(&self, element: NonNull<u8>) {
        if self.push(element) {
            return;
        }
        // SAFETY: it goes back the way that it came.
        unsafe {
            match self.source {
                Source::Cache(cache) => cache.free(element),
                Source::Kmalloc(_) => self.heap.kfree(element.as_ptr()),
                Source::Pages(_) => self.heap.free_pages(element),
            }
        }
    }

    /// How many elements a full reserve has.
    #[doc(alias = "min_nr")]
    pub fn capacity(&self) -> usize {
        self.slots.len()
    }

    /// How many elements the reserve has now.
    #[doc(alias = "curr_nr")]
    pub fn reserved(&self) -> usize {
        self.reserved.get()
    }

    fn accepts(&self, gfp: Gfp) -> bool {
        match self.source {
            Source::Cache(cache) => {
                cache.accepts(gfp) && (self.kind | cache.flags.implied()).covers(gfp)
            }
            _ => self.kind.covers(gfp),
        }
    }

    #[cold]
    fn wait(&self) -> NonNull<u8> {
        loop {
            if let Ok(element) = self.alloc_new(Gfp::KERNEL) {
                return element;
            }
            for turns in 0..PATIENCE {
                if let Some(element) = self.pop() {
                    return element;
                }
                self.heap.platform().back_off(turns);
            }
        }
    }

    fn pop(&self) -> Option<NonNull<u8>> {
        let irq = self.heap.mask();
        let _locked = self.lock.lock(&irq);
        let last = self.reserved().checked_sub(1)?;
        self.reserved.set(last);
        // SAFETY: the slots below the old count hold elements.
        Some(unsafe { self.slots.cast().add(last).read() })
    }

    fn push(&self, element: NonNull<u8>) -> bool {
        // Whoever frees an element of the reserve got it after the count fell, so sees that it did.
        if self.reserved() == self.capacity() {
            return false;
        }
        let irq = self.heap.mask();
        let _locked = self.lock.lock(&irq);
        let short = self.reserved() < self.capacity();
        if short {
            // SAFETY: the count is the index of a slot.
            unsafe { self.slots.cast().add(self.reserved()).write(element) };
            self.reserved.add_unlocked(1);
        }
        short
    }

    #[track_caller]
    fn alloc_new(&self, urgency: Gfp) -> Result<NonNull<u8>, AllocError> {
        let gfp = self.kind | urgency;
        match self.source {
            Source::Cache(cache) => cache.alloc(gfp),
            Source::Kmalloc(size) => self.heap.kmalloc(size, gfp),
            Source::Pages(order) => self.heap.alloc_pages(order, gfp, None),
        }
    }

    fn element_bytes(&self) -> usize {
        match self.source {
            Source::Cache(cache) => cache.object_size(),
            Source::Kmalloc(size) => size,
            Source::Pages(order) => Heap::<P, C>::block_bytes(order),
        }
    }
}

impl<P: Platform, C: Config> Drop for Mempool<'_, P, C> {
    fn drop(&mut self) {
        let (slots, reserved) = (self.slots.cast::<NonNull<u8>>(), self.reserved());
        // A reserve with no room sends every element back to the heap.
        (self.slots, self.reserved) = (NonNull::slice_from_raw_parts(slots, 0), Word::new(0));
        // SAFETY: the slots, and the elements in the first so many, are the pool's alone.
        unsafe {
            (0..reserved).for_each(|index| self.free(slots.add(index).read()));
            self.heap.kfree(slots.as_ptr().cast());
        }
    }
}

impl<P: Platform, C: Config> fmt::Debug for Mempool<'_, P, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Mempool({} of {} reserved)", self.reserved(), self.capacity())
    }
}
