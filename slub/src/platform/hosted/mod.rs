//! A heap inside an ordinary process.

mod barrier;
mod memory;
mod task;

use core::alloc::{GlobalAlloc, Layout};
use core::cell::Cell;
use core::fmt;
use core::ptr::NonNull;
use std::alloc::System;
use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;
use std::time::Instant;

use memory::Chunks;
use task::{Masking, Task};

use crate::{Context, CpuId, NodeId, PER_CPU_STRIDE, Platform, Region};

/// The platform for a program with `std`: threads are tasks, and memory comes from the system.
///
/// ```
/// use slub::{Heap, Hosted};
///
/// #[global_allocator]
/// static HEAP: Heap<Hosted> = Heap::new(Hosted::new());
///
/// let squares: Vec<u64> = (0..1000).map(|n| n * n).collect();
/// assert!(HEAP.locate(squares.as_ptr().addr()).is_some());
/// ```
///
/// Each thread borrows one of a fixed number of CPUs, and runs the kernel's fast path on it,
/// `cmpxchg16b` included. With more threads than CPUs, they take CPUs from each other.
///
/// The heap grows as needed, and gives memory back to the system only when it is dropped. Blocks
/// above 4 MiB go straight to the system. Like `malloc`, it must not be used in a signal handler.
pub struct Hosted {
    memory: Chunks,
}

impl Hosted {
    /// A platform that has taken no memory yet.
    pub const fn new() -> Self {
        Self { memory: Chunks::new() }
    }
}

impl Default for Hosted {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Hosted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hosted").finish_non_exhaustive()
    }
}

/// Spins for about as long as a lock is held, then supposes that its holder is not running.
fn relax() {
    std::thread_local!(static TURNS: Cell<u8> = const { Cell::new(0) });
    TURNS.set(TURNS.get().wrapping_add(1));
    if TURNS.get() == 0 { std::thread::yield_now() } else { core::hint::spin_loop() }
}

// SAFETY: a CPU has one owner at a time, and is not taken from an owner that has masked. See `task`.
unsafe impl Platform for Hosted {
    type InterruptState = Masking;

    #[inline]
    fn cpus(&self) -> usize {
        task::cpus()
    }

    #[inline(always)]
    fn cpu(&self) -> CpuId {
        CpuId::new(self.cpu_base() / PER_CPU_STRIDE % CpuId::LIMIT)
    }

    #[inline(always)]
    fn mask_interrupts(&self) -> Masking {
        Task::with(Task::mask)
    }

    #[inline(always)]
    unsafe fn restore_interrupts(&self, masking: Masking) {
        Task::with(|task| task.restore(masking));
    }

    fn run_on(&self, cpu: CpuId, work: &(dyn Fn() + Sync)) {
        Task::with(|task| task.visit(cpu, work));
    }

    #[inline]
    fn context(&self) -> Context {
        if Task::with(Task::is_masked) { Context::Atomic } else { Context::Task }
    }

    fn relax(&self) {
        relax();
    }

    /// Microseconds since it was first asked.
    fn now(&self) -> u64 {
        static START: OnceLock<Instant> = OnceLock::new();
        START.get_or_init(Instant::now).elapsed().as_micros() as u64
    }

    fn entropy(&self) -> Option<u64> {
        Some(RandomState::new().hash_one(()))
    }

    fn more_memory(&self, _: NodeId) -> Option<Region> {
        self.memory.grow()
    }

    fn alloc_oversize(&self, layout: Layout) -> Option<NonNull<u8>> {
        // SAFETY: the size is not zero.
        (layout.size() > 0).then(|| NonNull::new(unsafe { System.alloc(layout) }))?
    }

    unsafe fn free_oversize(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller says that it is from `alloc_oversize`.
        unsafe { System.dealloc(block.as_ptr(), layout) };
    }

    #[inline(always)]
    fn cpu_base(&self) -> usize {
        Task::with(Task::base)
    }

    /// A thread has no `GS` of its own to pick the CPU with, so it holds on to its CPU for the swap.
    #[cfg(all(target_arch = "x86_64", target_pointer_width = "64"))]
    #[inline(always)]
    fn compare_exchange_on_cpu(
        &self,
        pair: crate::CpuPair<'_, Self>,
        old: crate::PairValue,
        new: crate::PairValue,
    ) -> bool {
        let _pinned = super::Pinned::new(self);
        // SAFETY: the sum is this CPU's pair, which is aligned, and `rbx` is put back.
        unsafe {
            super::x86_64::cmpxchg16b!(
                "[r9]",
                pair.offset().wrapping_byte_add(self.cpu_base()),
                old,
                new
            )
        }
    }
}
