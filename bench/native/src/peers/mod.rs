//! The other allocators, each set up as its documentation advises.
//!
//! The `no_std` ones get one arena, and where they leave the lock to their user, a spin lock.

mod buddy_slab;

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::{self, NonNull};

use buddy_system_allocator::LockedHeap;
use spin::Mutex;
use talc::TalcLock;
use talc::source::Claim;

use crate::memory::Arena;
pub use buddy_slab::buddy_slab;

pub fn talc(arena: Arena) -> TalcLock<Mutex<()>, Claim> {
    // SAFETY: the arena is the allocator's alone, for good.
    TalcLock::new(unsafe { Claim::new(arena.as_mut_ptr().cast(), arena.len()) })
}

pub fn buddy_system(arena: Arena) -> LockedHeap<32> {
    let heap = LockedHeap::new();
    // SAFETY: the arena is the allocator's alone, for good.
    unsafe { heap.lock().init(arena.as_mut_ptr().expose_provenance(), arena.len()) };
    heap
}

/// The `no_std` core of rlsf. Its `GlobalTlsf` is the same behind a POSIX mutex.
pub struct Rlsf(Mutex<rlsf::Tlsf<'static, u32, u32, 32, 32>>);

impl Rlsf {
    pub fn new(arena: Arena) -> Self {
        let mut heap = rlsf::Tlsf::new();
        heap.insert_free_block(arena);
        Self(Mutex::new(heap))
    }
}

// SAFETY: rlsf makes the same promises.
unsafe impl GlobalAlloc for Rlsf {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.lock().allocate(layout).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `alloc` gave the block, with this alignment.
        unsafe { self.0.lock().deallocate(NonNull::new_unchecked(block), layout.align()) }
    }
}

/// mimalloc by its fastest entry. The `mimalloc` crate always takes the slower, aligned one.
#[cfg(feature = "c-peers")]
pub struct Mimalloc;

#[cfg(feature = "c-peers")]
// SAFETY: `mi_malloc` aligns every block to a word at least.
unsafe impl GlobalAlloc for Mimalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        use libmimalloc_sys::{mi_malloc, mi_malloc_aligned};
        // SAFETY: both take any size, and a layout's alignment is a power of two.
        unsafe {
            if layout.align() <= size_of::<usize>() {
                mi_malloc(layout.size()).cast()
            } else {
                mi_malloc_aligned(layout.size(), layout.align()).cast()
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: `alloc` gave the block.
        unsafe { libmimalloc_sys::mi_free(block.cast()) }
    }
}
