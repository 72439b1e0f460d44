//! The workloads that free at once what they allocate, and so measure the fast paths.

use core::arch::asm;
use core::hint::assert_unchecked;
use core::ptr::NonNull;

use slub::CpuId;

use super::{Fixture, ROUND, Rounds, touch};
use crate::bench::{Allocator, Object, OutOfMemory, Size};

const KMALLOC_SIZE: Size = Size::new(64).unwrap();
const BULK: usize = 16;

pub struct Pair<'a, A: Allocator>(pub Fixture<'a, A>);

impl<A: Allocator> Rounds for Pair<'_, A> {
    fn operations(&self) -> usize {
        ROUND * self.0.cpus
    }

    fn round(&self, _: CpuId, _: usize) -> Result<(), OutOfMemory> {
        let (allocator, cache) = (self.0.allocator, self.0.cache());
        for _ in (0..ROUND).rev() {
            let object = allocator.alloc(cache)?;
            // SAFETY: the object was just allocated from this cache.
            unsafe { allocator.free(cache, touch(object)) };
        }
        Ok(())
    }
}

pub struct PairCall<'a, A: Allocator>(pub Fixture<'a, A>);

impl<A: Allocator> Rounds for PairCall<'_, A> {
    fn operations(&self) -> usize {
        ROUND * self.0.cpus
    }

    fn round(&self, _: CpuId, _: usize) -> Result<(), OutOfMemory> {
        let (allocator, cache) = (self.0.allocator, self.0.cache());
        for _ in (0..ROUND).rev() {
            let object = call_alloc(allocator, cache)?;
            // SAFETY: the object was just allocated from this cache.
            unsafe { call_free(allocator, cache, touch(object)) };
        }
        Ok(())
    }
}

#[inline(never)]
fn call_alloc<A: Allocator>(allocator: A, cache: &A::Cache) -> Result<Object, OutOfMemory> {
    allocator.alloc(cache)
}

/// # Safety
/// As for [`Allocator::free`].
#[inline(never)]
unsafe fn call_free<A: Allocator>(allocator: A, cache: &A::Cache, object: Object) {
    // SAFETY: the caller's duty is the same.
    unsafe { allocator.free(cache, object) }
}

pub struct KmallocPair<'a, A: Allocator>(pub Fixture<'a, A>);

impl<A: Allocator> Rounds for KmallocPair<'_, A> {
    fn operations(&self) -> usize {
        ROUND * self.0.cpus
    }

    fn round(&self, _: CpuId, _: usize) -> Result<(), OutOfMemory> {
        let (allocator, mut size) = (self.0.allocator, hide(KMALLOC_SIZE));
        for _ in (0..ROUND).rev() {
            let object = allocator.kmalloc(size)?;
            // SAFETY: the object was just allocated with this size.
            unsafe { allocator.kfree(touch(object), size) };
            // At the top of the loop, this would cost a copy that no real caller makes.
            size = hide(size);
        }
        Ok(())
    }
}

/// Keeps the compiler from working out a size's class ahead of the loop.
#[inline(always)]
fn hide(size: Size) -> Size {
    let mut bytes = size.get() as usize;
    // SAFETY: the empty assembly leaves the number as it is.
    unsafe {
        asm!("/* {} */", inout(reg) bytes, options(nomem, nostack, preserves_flags));
        assert_unchecked(u32::try_from(bytes).is_ok());
        Size::new_unchecked(bytes as u32)
    }
}

pub struct Bulk<'a, A: Allocator>(pub Fixture<'a, A>);

impl<A: Allocator> Rounds for Bulk<'_, A> {
    fn operations(&self) -> usize {
        ROUND * self.0.cpus
    }

    fn round(&self, _: CpuId, _: usize) -> Result<(), OutOfMemory> {
        let (allocator, cache) = (self.0.allocator, self.0.cache());
        let mut objects = [NonNull::dangling(); BULK];
        for _ in 0..ROUND / BULK {
            allocator.alloc_bulk(cache, &mut objects)?;
            // SAFETY: the objects were just allocated from this cache.
            unsafe {
                for &object in &objects {
                    touch(object);
                }
                allocator.free_bulk(cache, &mut objects);
            }
        }
        Ok(())
    }
}
