//! The allocator that is measured, which a feature chooses.

pub use chosen::{HEAP, add_region};

#[cfg(any(feature = "slub", feature = "slub-tiny"))]
mod chosen {
    use slub::{Heap, OneCpu, Region};

    #[cfg(feature = "slub")]
    pub static HEAP: Heap<OneCpu> = Heap::new(OneCpu);
    #[cfg(not(feature = "slub"))]
    pub static HEAP: Heap<OneCpu, slub::Tiny> = Heap::with_hooks(OneCpu, slub::Tiny);

    pub unsafe extern "C" fn add_region(start: *mut u8, len: usize) {
        // SAFETY: the caller gives the memory away.
        let _ = unsafe { HEAP.add_region(Region::new(start, len)) };
    }
}

#[cfg(all(feature = "talc", not(any(feature = "slub", feature = "slub-tiny"))))]
mod chosen {
    use talc::TalcLock;
    use talc::source::Manual;

    #[global_allocator]
    pub static HEAP: TalcLock<spin::Mutex<()>, Manual> = TalcLock::new(Manual);

    pub unsafe extern "C" fn add_region(start: *mut u8, len: usize) {
        // SAFETY: the caller gives the memory away.
        let _ = unsafe { HEAP.lock().claim(start, len) };
    }
}

/// An allocator with no memory, so that the size of the rest of the program can be subtracted.
#[cfg(not(any(feature = "slub", feature = "slub-tiny", feature = "talc")))]
mod chosen {
    use core::alloc::{GlobalAlloc, Layout};

    pub struct Nothing;
    pub static HEAP: Nothing = Nothing;

    // SAFETY: it always fails.
    unsafe impl GlobalAlloc for Nothing {
        unsafe fn alloc(&self, _: Layout) -> *mut u8 {
            core::ptr::null_mut()
        }

        unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
    }

    pub unsafe extern "C" fn add_region(_: *mut u8, _: usize) {
        critical_section::with(|_| ());
    }
}
