//! First fit on one list under one lock: the least memory, and a walk for every call.

use core::alloc::{GlobalAlloc, Layout};
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr;

use spin::Mutex;

/// The head of a free block. Blocks are measured in, and aligned to, its size.
#[repr(C, align(16))]
struct Block {
    units: usize,
    next: *mut Block,
}

/// Free blocks in order of address, no two of them adjacent.
struct FreeList {
    first: *mut Block,
}

// SAFETY: the list owns its blocks, so they move with it.
unsafe impl Send for FreeList {}

impl FreeList {
    /// Cuts `units` from the start of the first block that has them.
    fn take(&mut self, units: usize) -> *mut Block {
        let mut link = &raw mut self.first;
        // SAFETY: every link leads to a free block, which the list owns, or is null.
        unsafe {
            while !(*link).is_null() && (**link).units < units {
                link = &raw mut (**link).next;
            }
            let block = *link;
            if block.is_null() {
                return block;
            }
            let rest = Block { units: (*block).units - units, next: (*block).next };
            if rest.units == 0 {
                *link = rest.next;
            } else {
                *link = block.add(units);
                (*link).write(rest);
            }
            block
        }
    }

    /// Puts a block in its place, and joins it to its neighbours.
    ///
    /// # Safety
    /// The `units` at `block` are in the arena, unused, and not on the list.
    unsafe fn give(&mut self, block: *mut Block, units: usize) {
        let (mut before, mut after) = (ptr::null_mut::<Block>(), self.first);
        // SAFETY: the list owns its blocks, and the caller hands over this one.
        unsafe {
            while !after.is_null() && after < block {
                (before, after) = (after, (*after).next);
            }
            block.write(Block { units, next: after });
            join_next(block);
            if before.is_null() {
                self.first = block;
            } else {
                (*before).next = block;
                join_next(before);
            }
        }
    }
}

/// Makes one block of `block` and the next, if they touch.
///
/// # Safety
/// `block` is on a list that the caller has locked.
unsafe fn join_next(block: *mut Block) {
    // SAFETY: `block` is free, and so is the next, which is not null if it starts at `block`'s end.
    unsafe {
        let next = (*block).next;
        if block.add((*block).units) == next {
            block.write(Block { units: (*block).units + (*next).units, next: (*next).next });
        }
    }
}

/// The `slob` baseline. It refuses alignments above 16.
pub struct Slob<'a> {
    list: Mutex<FreeList>,
    arena: PhantomData<&'a mut [u8]>,
}

impl<'a> Slob<'a> {
    /// An allocator of the bytes of `arena`.
    pub fn new(arena: &'a mut [MaybeUninit<u8>]) -> Self {
        let mut list = FreeList { first: ptr::null_mut() };
        // SAFETY: any bytes are a valid `MaybeUninit`, and the arena is borrowed for the list's life.
        unsafe {
            let (_, blocks, _) = arena.align_to_mut::<MaybeUninit<Block>>();
            if !blocks.is_empty() {
                list.give(blocks.as_mut_ptr().cast(), blocks.len());
            }
        }
        Self { list: Mutex::new(list), arena: PhantomData }
    }
}

fn units(layout: Layout) -> usize {
    layout.size().div_ceil(size_of::<Block>())
}

// SAFETY: a block is off the list from `alloc` to `dealloc`, and is large and aligned enough.
unsafe impl GlobalAlloc for Slob<'_> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.align() > align_of::<Block>() {
            return ptr::null_mut();
        }
        self.list.lock().take(units(layout)).cast()
    }

    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: `alloc` took as many units at this address.
        unsafe { self.list.lock().give(object.cast(), units(layout)) }
    }
}
