//! The textbook slab allocator: full, partial and empty lists, a bitmap in each slab, and a lock
//! for each cache. Its calls take constant time, but every CPU takes the same lock.
//!
//! ```text
//! a slab, aligned to its size:   | header: links, count, bitmap | object | object | ... |
//! ```

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use spin::{Mutex, MutexGuard};

use crate::bench::{ALIGN, Allocator, Global, Object, OutOfMemory, Size};

/// As large as SLUB's largest slabs, so that it goes to the page allocator no more often.
const SLAB_BYTES: usize = 32 << 10;
const SLAB: Layout = match Layout::from_size_align(SLAB_BYTES, SLAB_BYTES) {
    Ok(layout) => layout,
    Err(_) => unreachable!(),
};
/// The largest object in a slab. Larger ones come straight from the backing allocator.
const LARGEST: usize = 8192;
/// One for each power of two from 8 to `LARGEST`.
const CLASSES: usize = (LARGEST / ALIGN).ilog2() as usize + 1;
/// The empty slabs that a cache keeps.
const EMPTY_KEPT: usize = 8;

#[repr(C, align(64))]
struct Header {
    previous: *mut Header,
    next: *mut Header,
    in_use: usize,
    /// No word of the bitmap before this one has a clear bit.
    first_free_word: usize,
    allocated: [u64; SLAB_BYTES / ALIGN / 64],
}

impl Header {
    /// Marks the lowest free object as allocated. There must be one.
    #[inline]
    fn claim(&mut self) -> usize {
        while self.allocated[self.first_free_word] == u64::MAX {
            self.first_free_word += 1;
        }
        let word = &mut self.allocated[self.first_free_word];
        let bit = word.trailing_ones() as usize;
        *word |= 1 << bit;
        self.in_use += 1;
        self.first_free_word * 64 + bit
    }

    #[inline]
    fn release(&mut self, index: usize) {
        self.allocated[index / 64] &= !(1 << (index % 64));
        self.first_free_word = self.first_free_word.min(index / 64);
        self.in_use -= 1;
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Empty,
    Partial,
    Full,
}

#[derive(Clone, Copy)]
struct List {
    first: *mut Header,
    len: usize,
}

impl List {
    /// # Safety
    /// `slab` is a live slab on no list.
    #[inline]
    unsafe fn push(&mut self, slab: *mut Header) {
        // SAFETY: the slab and the list's members are live, and the cache's lock is held.
        unsafe {
            ((*slab).previous, (*slab).next) = (ptr::null_mut(), self.first);
            if let Some(first) = self.first.as_mut() {
                first.previous = slab;
            }
        }
        *self = Self { first: slab, len: self.len + 1 };
    }

    /// # Safety
    /// `slab` is on this list.
    #[inline]
    unsafe fn remove(&mut self, slab: *mut Header) {
        // SAFETY: the list's members are live, and the cache's lock is held.
        unsafe {
            let Header { previous, next, .. } = *slab;
            *previous.as_mut().map_or(&mut self.first, |previous| &mut previous.next) = next;
            if let Some(next) = next.as_mut() {
                next.previous = previous;
            }
        }
        self.len -= 1;
    }
}

/// The slabs of one size of object.
struct Slabs {
    size: usize,
    capacity: usize,
    /// Indexed by `State`.
    lists: [List; 3],
}

// SAFETY: a cache owns its slabs, so they move with it.
unsafe impl Send for Slabs {}

impl Slabs {
    fn new(size: usize) -> Self {
        let size = size.next_multiple_of(ALIGN);
        let capacity = (SLAB_BYTES - size_of::<Header>()) / size;
        let lists = [List { first: ptr::null_mut(), len: 0 }; 3];
        Self { size, capacity, lists }
    }

    #[inline]
    fn list(&mut self, state: State) -> &mut List {
        &mut self.lists[state as usize]
    }

    #[inline]
    fn state(&self, in_use: usize) -> State {
        match in_use {
            0 => State::Empty,
            n if n == self.capacity => State::Full,
            _ => State::Partial,
        }
    }

    /// Changes a slab's bitmap, then moves the slab to the list where it now belongs.
    ///
    /// # Safety
    /// `slab` is on one of this cache's lists.
    unsafe fn update<T>(&mut self, slab: *mut Header, change: impl FnOnce(&mut Header) -> T) -> T {
        // SAFETY: the slab is live, and on the list that its count names.
        unsafe {
            let before = self.state((*slab).in_use);
            let result = change(&mut *slab);
            let after = self.state((*slab).in_use);
            if before != after {
                self.list(before).remove(slab);
                self.list(after).push(slab);
            }
            result
        }
    }

    fn alloc(&mut self, pages: &impl GlobalAlloc) -> Result<Object, OutOfMemory> {
        let slab = NonNull::new(self.list(State::Partial).first)
            .or_else(|| NonNull::new(self.list(State::Empty).first))
            .map_or_else(|| self.grow(pages), Ok)?;
        // SAFETY: the slab is listed and not full, so its lowest free object is within it.
        unsafe {
            let index = self.update(slab.as_ptr(), Header::claim);
            Ok(slab.add(1).cast::<u8>().add(index * self.size))
        }
    }

    fn grow(&mut self, pages: &impl GlobalAlloc) -> Result<NonNull<Header>, OutOfMemory> {
        // SAFETY: a slab is not of size zero, and a header of zeros is that of an empty slab.
        unsafe {
            let slab = NonNull::new(pages.alloc(SLAB)).ok_or(OutOfMemory)?.cast::<Header>();
            slab.write_bytes(0, 1);
            self.list(State::Empty).push(slab.as_ptr());
            Ok(slab)
        }
    }

    /// # Safety
    /// `object` is a live object of this cache, whose slabs come from `pages`.
    unsafe fn free(&mut self, pages: &impl GlobalAlloc, object: Object) {
        let offset = object.addr().get() % SLAB_BYTES;
        let index = (offset - size_of::<Header>()) as u32 / self.size as u32;
        // SAFETY: slabs are aligned to their size, so this is the start of the object's.
        unsafe {
            self.update(object.sub(offset).cast().as_ptr(), |slab| slab.release(index as usize));
            self.trim(pages, EMPTY_KEPT);
        }
    }

    /// # Safety
    /// This cache's slabs come from `pages`.
    unsafe fn trim(&mut self, pages: &impl GlobalAlloc, keep: usize) {
        let empty = self.list(State::Empty);
        while empty.len > keep {
            let slab = empty.first;
            // SAFETY: the list is not empty, and no object of an empty slab is live.
            unsafe {
                empty.remove(slab);
                pages.dealloc(slab.cast(), SLAB);
            }
        }
    }
}

/// The `slab` baseline, which takes its slabs and its large objects from `B`.
pub struct Slab<'a, B: GlobalAlloc> {
    backing: Global<'a, B>,
    classes: [Cache; CLASSES],
}

/// A cache of the `slab` baseline.
#[repr(align(128))]
pub struct Cache {
    size: Size,
    /// Unused if the objects are too large for a slab.
    slabs: Mutex<Slabs>,
}

impl Cache {
    fn new(size: Size) -> Self {
        Self { size, slabs: Mutex::new(Slabs::new(size.get() as usize)) }
    }

    #[inline]
    fn slabs(&self) -> Option<MutexGuard<'_, Slabs>> {
        (self.size.get() as usize <= LARGEST).then(|| self.slabs.lock())
    }
}

impl<'a, B: GlobalAlloc> Slab<'a, B> {
    /// An allocator that has no slabs yet.
    pub fn new(backing: &'a B) -> Self {
        let class = |class| Cache::new(Size::new((ALIGN << class) as u32).expect("8 or more"));
        Self { backing: Global(backing), classes: core::array::from_fn(class) }
    }

    fn class(&self, size: Size) -> Option<&Cache> {
        self.classes.get((size.get() as usize).div_ceil(ALIGN).next_power_of_two().ilog2() as usize)
    }
}

impl<B: GlobalAlloc> Drop for Slab<'_, B> {
    fn drop(&mut self) {
        for class in &self.classes {
            // SAFETY: every slab came from the backing allocator.
            unsafe { class.slabs.lock().trim(self.backing.0, 0) };
        }
    }
}

// SAFETY: an object's bit is set from its allocation to its free, and the cache's lock guards it.
unsafe impl<B: GlobalAlloc + Sync> Allocator for &Slab<'_, B> {
    type Cache = Cache;

    fn create_cache(&self, size: Size) -> Result<Cache, OutOfMemory> {
        Ok(Cache::new(size))
    }

    unsafe fn destroy_cache(&self, cache: Cache) {
        // SAFETY: the cache is this allocator's, so its slabs came from the backing allocator.
        unsafe { cache.slabs.lock().trim(self.backing.0, 0) };
    }

    fn alloc(&self, cache: &Cache) -> Result<Object, OutOfMemory> {
        match cache.slabs() {
            Some(mut slabs) => slabs.alloc(self.backing.0),
            None => self.backing.kmalloc(cache.size),
        }
    }

    unsafe fn free(&self, cache: &Cache, object: Object) {
        // SAFETY: the object goes back to where `alloc` took it from.
        unsafe {
            match cache.slabs() {
                Some(mut slabs) => slabs.free(self.backing.0, object),
                None => self.backing.kfree(object, cache.size),
            }
        }
    }

    fn kmalloc(&self, size: Size) -> Result<Object, OutOfMemory> {
        self.class(size).map_or_else(|| self.backing.kmalloc(size), |class| self.alloc(class))
    }

    unsafe fn kfree(&self, object: Object, size: Size) {
        // SAFETY: `kmalloc` made the same choice for the same size.
        unsafe {
            match self.class(size) {
                Some(class) => self.free(class, object),
                None => self.backing.kfree(object, size),
            }
        }
    }
}
