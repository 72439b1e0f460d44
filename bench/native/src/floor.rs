//! `cas-floor`: a free list and a transaction number, swapped as SLUB swaps them, and nothing else.
//!
//! It has one list for each thread, knows no slabs, and serves one cache.

use std::alloc::{self, Layout};
use std::arch::asm;
use std::cell::Cell;
use std::ptr::{self, NonNull};

use lab::bench::{ALIGN, Allocator, Object, OutOfMemory, Size};

#[repr(C, align(16))]
struct List {
    head: Cell<*mut u8>,
    tid: Cell<usize>,
}

thread_local! {
    static LIST: List = const { List { head: Cell::new(ptr::null_mut()), tid: Cell::new(0) } };
}

impl List {
    /// Reads the pair, and swaps in the head that `new` makes from the old one.
    #[inline(always)]
    fn swap(&self, new: impl Fn(*mut u8) -> Option<*mut u8>) -> Option<*mut u8> {
        loop {
            let (tid, head) = (self.tid.get(), self.head.get());
            let swapped: usize;
            // SAFETY: the pair is aligned and this thread's, and `rbx` is put back.
            unsafe {
                asm!(
                    "xchg rbx, r8", "cmpxchg16b [r9]", "mov rbx, r8", "sete r8b",
                    in("r9") self, inout("r8") new(head)?.expose_provenance() => swapped, in("rcx") tid + 1,
                    inout("rax") head => _, inout("rdx") tid => _,
                    options(nostack),
                );
            }
            if swapped as u8 != 0 {
                return Some(head);
            }
        }
    }
}

#[derive(Clone, Copy)]
pub struct CasFloor;

#[cold]
fn fresh(size: Size) -> Result<Object, OutOfMemory> {
    // Objects of different threads keep a cache line apart.
    let layout =
        Layout::from_size_align((size.get() as usize).max(ALIGN), 128).or(Err(OutOfMemory))?;
    // SAFETY: the size is not zero.
    NonNull::new(unsafe { alloc::alloc(layout) }).ok_or(OutOfMemory)
}

// SAFETY: `main` gives it only workloads of one cache, so all objects are of one size.
unsafe impl Allocator for CasFloor {
    type Cache = Size;

    fn create_cache(&self, size: Size) -> Result<Size, OutOfMemory> {
        Ok(size)
    }

    #[inline(always)]
    fn alloc(&self, &size: &Size) -> Result<Object, OutOfMemory> {
        // SAFETY: a free object's first word is its link.
        let next = |head: *mut u8| NonNull::new(head).map(|head| unsafe { head.cast().read() });
        LIST.with(|list| list.swap(next)).and_then(NonNull::new).map_or_else(|| fresh(size), Ok)
    }

    #[inline(always)]
    unsafe fn free(&self, _: &Size, object: Object) {
        let link = |head| {
            // SAFETY: the object is the caller's to free, and has room for a link.
            unsafe { object.cast().write(head) };
            Some(object.as_ptr())
        };
        LIST.with(|list| list.swap(link));
    }

    fn kmalloc(&self, size: Size) -> Result<Object, OutOfMemory> {
        fresh(size)
    }

    unsafe fn kfree(&self, _: Object, _: Size) {}
}
