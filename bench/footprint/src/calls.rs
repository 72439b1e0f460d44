//! Calls of the allocator, each on a painted stack, which shows afterwards how deep it went.

use core::alloc::{GlobalAlloc, Layout};
use core::arch::asm;
use core::ptr::NonNull;

use crate::subject::{self, HEAP};

/// More than any call uses.
const PAINTED: usize = 32 << 10;
const PAINT: u64 = 0xa7a7_a7a7_a7a7_a7a7;

/// A live allocation.
pub struct Block {
    start: NonNull<u8>,
    pub size: usize,
    align: usize,
}

pub struct Calls {
    /// The most bytes of stack that a call has written, its return address included.
    pub deepest: usize,
}

impl Calls {
    pub fn new(region: &'static mut [u8]) -> Self {
        let mut calls = Self { deepest: 0 };
        // SAFETY: the region is ours to give away.
        unsafe { calls.call(subject::add_region as _, region.as_mut_ptr(), [region.len(), 0, 0]) };
        calls
    }

    pub fn alloc(&mut self, size: usize, align: usize, zeroed: bool) -> Option<Block> {
        Layout::from_size_align(size, align).ok().filter(|_| size > 0)?;
        let function = if zeroed { alloc_zeroed as _ } else { alloc as _ };
        // SAFETY: the layout is valid, and not empty.
        let start = unsafe { self.call(function, core::ptr::null_mut(), [size, align, 0]) };
        NonNull::new(start).map(|start| Block { start, size, align })
    }

    /// Leaves the block as it is if that fails.
    pub fn resize(&mut self, block: &mut Block, size: usize) {
        if size > 0 && Layout::from_size_align(size, block.align).is_ok() {
            let words = [block.size, block.align, size];
            // SAFETY: the block is live, and the new layout is valid and not empty.
            let moved = unsafe { self.call(realloc as _, block.start.as_ptr(), words) };
            if let Some(start) = NonNull::new(moved) {
                (block.start, block.size) = (start, size);
            }
        }
    }

    pub fn free(&mut self, block: Block) {
        // SAFETY: the block is live, and is consumed.
        unsafe { self.call(dealloc as _, block.start.as_ptr(), [block.size, block.align, 0]) };
    }

    /// # Safety
    /// `function` must be `extern "C"`, and sound to call with these arguments.
    #[inline(never)]
    unsafe fn call(&mut self, function: *const (), start: *mut u8, words: [usize; 3]) -> *mut u8 {
        let (result, left): (*mut u8, usize);
        // SAFETY: the stack below `rsp` is free, and the caller vouches for the call.
        unsafe {
            asm!(
                "mov r12, rsp", "and rsp, -128",
                "lea rdi, [rsp - {bytes}]", "mov ecx, {bytes} / 8", "mov rax, {paint}", "rep stosq",
                "mov rdi, r8", "mov rcx, r9", "call r10", "mov rdx, rax",
                "lea rdi, [rsp - {bytes}]", "mov ecx, {bytes} / 8", "mov rax, {paint}", "repe scasq",
                "mov rsp, r12",
                bytes = const PAINTED,
                paint = const PAINT,
                in("r10") function,
                in("r8") start,
                in("rsi") words[0],
                inout("rdx") words[1] => result,
                in("r9") words[2],
                out("rcx") left,
                out("r12") _,
                clobber_abi("C"),
            );
        }
        self.deepest = self.deepest.max((left + 1) * 8);
        result
    }
}

unsafe extern "C" fn alloc(_: *mut u8, size: usize, align: usize) -> *mut u8 {
    // SAFETY: `Calls` has checked the layout.
    unsafe { HEAP.alloc(Layout::from_size_align_unchecked(size, align)) }
}

unsafe extern "C" fn alloc_zeroed(_: *mut u8, size: usize, align: usize) -> *mut u8 {
    // SAFETY: `Calls` has checked the layout.
    unsafe { HEAP.alloc_zeroed(Layout::from_size_align_unchecked(size, align)) }
}

unsafe extern "C" fn realloc(start: *mut u8, size: usize, align: usize, new: usize) -> *mut u8 {
    // SAFETY: `Calls` passes a live block, and has checked the new layout.
    unsafe { HEAP.realloc(start, Layout::from_size_align_unchecked(size, align), new) }
}

unsafe extern "C" fn dealloc(start: *mut u8, size: usize, align: usize) {
    // SAFETY: `Calls` passes a live block.
    unsafe { HEAP.dealloc(start, Layout::from_size_align_unchecked(size, align)) }
}
