//! An allocator that checks and counts what a workload does to another.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{LazyLock, Mutex, MutexGuard};

use lab::bench::{ALIGN, Allocator, Object, OutOfMemory, Size};
use lab::host::Host;
use slub::Platform;

struct Entry {
    size: Size,
    from_cache: bool,
    owner: usize,
}

#[derive(Default)]
pub struct Books {
    live: BTreeMap<usize, Entry>,
    pub allocations: u64,
    pub remote_frees: u64,
    /// Each pair of a CPU that allocated an object and the CPU that freed it.
    pub routes: BTreeSet<(usize, usize)>,
    pub most_live: usize,
    pub sizes: BTreeMap<u32, u64>,
}

/// A thread's CPU is the same to every simulated machine that has so many.
fn current_cpu() -> usize {
    static LARGEST: LazyLock<Host> = LazyLock::new(|| Host::new(64, 1));
    LARGEST.cpu().index()
}

pub struct Ledger<A> {
    allocator: A,
    books: Mutex<Books>,
    /// How many allocations succeed.
    limit: u64,
}

impl<A: Allocator> Ledger<A> {
    pub fn new(allocator: A) -> Self {
        Self::failing_after(allocator, u64::MAX)
    }

    pub fn failing_after(allocator: A, limit: u64) -> Self {
        Self { allocator, books: Mutex::default(), limit }
    }

    /// The counts, once everything has been freed.
    pub fn close(self) -> Books {
        let books = self.books.into_inner().unwrap();
        assert_eq!(books.live.len(), 0, "objects were leaked");
        books
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap()
    }

    fn enter(&self, object: Object, size: Size, from_cache: bool) -> Result<Object, OutOfMemory> {
        let (mut books, start, bytes) = (self.books(), object.addr().get(), size.get() as usize);
        if books.allocations == self.limit {
            return Err(OutOfMemory);
        }
        assert!(start.is_multiple_of(ALIGN), "{object:?} is not aligned");
        if let Some((other, entry)) = books.live.range(..start + bytes).next_back() {
            assert!(other + entry.size.get() as usize <= start, "{object:?} overlaps {other:#x}");
        }
        // SAFETY: the object was just allocated with this size.
        unsafe { object.write_bytes(0xa5, bytes) };
        books.live.insert(start, Entry { size, from_cache, owner: current_cpu() });
        books.allocations += 1;
        books.most_live = books.most_live.max(books.live.len());
        *books.sizes.entry(size.get()).or_default() += 1;
        Ok(object)
    }

    fn strike(&self, object: Object, size: Size, from_cache: bool) {
        let mut books = self.books();
        let entry = books.live.remove(&object.addr().get()).expect("the object is live");
        assert_eq!((entry.size, entry.from_cache), (size, from_cache), "freed by the wrong call");
        // SAFETY: the books say that the object is live, with this size.
        let ends = unsafe { [object.read(), object.add(size.get() as usize - 1).read()] };
        let last = if size == Size::MIN { 1 } else { 0xa5 };
        assert_eq!(ends, [1, last], "the workload writes the first byte, and nobody any other");
        books.remote_frees += u64::from(entry.owner != current_cpu());
        books.routes.insert((entry.owner, current_cpu()));
    }
}

// SAFETY: every call is passed on as it is.
unsafe impl<A: Allocator> Allocator for &Ledger<A> {
    type Cache = (A::Cache, Size);

    fn create_cache(&self, size: Size) -> Result<Self::Cache, OutOfMemory> {
        Ok((self.allocator.create_cache(size)?, size))
    }

    unsafe fn destroy_cache(&self, (cache, _): Self::Cache) {
        // SAFETY: the caller's duty is the same.
        unsafe { self.allocator.destroy_cache(cache) }
    }

    fn alloc(&self, (cache, size): &Self::Cache) -> Result<Object, OutOfMemory> {
        self.enter(self.allocator.alloc(cache)?, *size, true)
    }

    unsafe fn free(&self, (cache, size): &Self::Cache, object: Object) {
        self.strike(object, *size, true);
        // SAFETY: the caller's duty is the same.
        unsafe { self.allocator.free(cache, object) }
    }

    fn kmalloc(&self, size: Size) -> Result<Object, OutOfMemory> {
        self.enter(self.allocator.kmalloc(size)?, size, false)
    }

    unsafe fn kfree(&self, object: Object, size: Size) {
        self.strike(object, size, false);
        // SAFETY: the caller's duty is the same.
        unsafe { self.allocator.kfree(object, size) }
    }
}
