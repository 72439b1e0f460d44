//! `buddy-slab-allocator`, and what it expects of its kernel: per-CPU slabs and a spin lock.

use std::panic::Location;
use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{array, hint, slice};

use anyhow::{Result, anyhow};
use ax_sync::interface::{AcquireResult, ContextState, LockMetadata, SpinOps};
use buddy_slab_allocator::interface::BuddySlabIf;
use buddy_slab_allocator::{GlobalAllocator, PerCpuSlab, SlabPoolTrait, StaticSlabPool};

use crate::memory::Arena;
use crate::threads;

const PAGE_SIZE: usize = 4096;
const MOST_THREADS: usize = 64;

static POOL: LazyLock<StaticSlabPool<PAGE_SIZE, MOST_THREADS>> = LazyLock::new(|| {
    StaticSlabPool::new(array::from_fn(|cpu| PerCpuSlab::new(cpu as u16)), threads::current)
});

pub fn buddy_slab(arena: Arena) -> Result<GlobalAllocator<PAGE_SIZE>> {
    let allocator = GlobalAllocator::new();
    // SAFETY: the arena is the allocator's alone, for good, and the system has zeroed it.
    unsafe { allocator.init(slice::from_raw_parts_mut(arena.as_mut_ptr().cast(), arena.len())) }
        .map_err(|error| anyhow!("buddy-slab-allocator refuses its arena: {error:?}"))?;
    Ok(allocator)
}

struct Kernel;

#[ax_crate_interface::impl_interface]
impl BuddySlabIf for Kernel {
    fn virt_to_phys(address: usize) -> usize {
        address
    }

    fn slab_pool() -> &'static dyn SlabPoolTrait {
        &*POOL
    }
}

/// The same lock as the `spin` crate's, which the other peers get.
#[ax_crate_interface::impl_interface]
impl SpinOps for Kernel {
    fn acquire(
        locked: &AtomicBool,
        _metadata: &LockMetadata,
        _address: usize,
        _context: u8,
        _subclass: u32,
        _caller: &'static Location<'static>,
    ) -> ContextState {
        while locked.swap(true, Acquire) {
            while locked.load(Relaxed) {
                hint::spin_loop();
            }
        }
        ContextState::new(0, 0)
    }

    fn try_acquire(
        locked: &AtomicBool,
        _metadata: &LockMetadata,
        _address: usize,
        _context: u8,
        _subclass: u32,
        _caller: &'static Location<'static>,
    ) -> AcquireResult {
        AcquireResult::new(!locked.swap(true, Acquire), ContextState::new(0, 0))
    }

    fn release(locked: &AtomicBool, _address: usize, _context: u8, _state: ContextState) {
        locked.store(false, Release);
    }

    fn force_release(locked: &AtomicBool, _address: usize, _context: u8) {
        locked.store(false, Release);
    }

    fn is_locked(locked: &AtomicBool) -> bool {
        locked.load(Relaxed)
    }
}
