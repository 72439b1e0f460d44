//! A heap inside an ordinary process.

#![allow(unsafe_code)]

#[cfg(unix)]
mod environment;
#[cfg(unix)]
mod fork;
mod ids;
mod memory;
mod os;
mod oversize;
#[cfg_attr(not(unix), allow(dead_code, reason = "only Unix forks"))]
mod pool;
mod primitives;
#[cfg_attr(not(unix), allow(dead_code, reason = "only Unix forks"))]
mod task;

/// There is no `fork` here.
#[cfg(not(unix))]
mod fork {
    pub fn watch() {}
    pub fn child_id() -> u32 {
        0
    }
    pub fn stop_if_torn() {}
}

use core::alloc::Layout;
use core::fmt;
use core::ptr::NonNull;
use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;
use std::time::Instant;

use memory::Chunks;
use oversize::mapping_for;
use primitives::with_task;
use task::{Masking, Task};

use super::IrqGuard;
use crate::{Context, CpuId, NodeId, PER_CPU_STRIDE, Platform, Region, TaskId};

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
/// A thread may call the heap at any point of its life, its last destructors included. Like `malloc`,
/// the heap must not be used in a signal handler.
///
/// # Memory
///
/// - The heap grows as needed, by 64 MiB of address space or more. Under `ulimit -v` or `ulimit -d`
///   it takes a sixteenth of the limit at a time, and less when that is refused.
/// - [`reclaim`](crate::Heap::reclaim) gives free pages back to the system, on Unix. Their
///   addresses go back when the heap is dropped. Regions that the program added are left alone.
/// - A new block above 4 MiB is a mapping of its own, up to an eighth larger than the block. It
///   grows and shrinks in place where it can, and goes back to the system when it is freed.
/// - On Linux, a zeroed block of 128 KiB or more takes no memory until it is touched.
///
/// # Debugging
///
/// On Unix, a heap reads the environment variable `SLAB_DEBUG` when it starts, as if
/// `slab_debug=$SLAB_DEBUG` came after its own [`Options`](crate::Options):
///
/// ```sh
/// SLAB_DEBUG='FZP,kmalloc-*' ./program
/// ```
///
/// The value may start with `slab_debug=`. An empty one turns every check on. One that is not
/// understood aborts the program, with the cause on standard error. A setuid or setgid program
/// ignores the variable.
///
/// # `fork`
///
/// Any thread may fork while others allocate. The child can use every hosted heap, and so can fork
/// handlers. What the other threads were in the middle of allocating or freeing is leaked there.
///
/// A [hook](crate::Hooks) that forks may be holding one of the heap's locks. It waits a second for
/// other threads to leave the heap. If they have not, the child can still `exec`, but aborts with a
/// message if it uses a hosted heap.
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

// SAFETY: a CPU has one holder at a time, and is not taken from one that has masked: see `task`.
// Each region and oversize block is a new mapping, and chunks stay mapped until `self` is dropped.
unsafe impl Platform for Hosted {
    type InterruptState = Masking;

    #[inline]
    fn cpus(&self) -> usize {
        primitives::cpus()
    }

    #[inline(always)]
    fn cpu(&self) -> CpuId {
        CpuId::new(self.cpu_base() / PER_CPU_STRIDE % CpuId::LIMIT)
    }

    #[inline(always)]
    fn mask_interrupts(&self) -> Masking {
        with_task(Task::mask)
    }

    #[inline(always)]
    unsafe fn restore_interrupts(&self, masking: Masking) {
        with_task(|task| task.restore(masking));
    }

    #[inline(always)]
    fn local_trylock_fast(&self) -> Option<Masking> {
        with_task(Task::try_mask)
    }

    fn run_on(&self, cpu: CpuId, work: &(dyn Fn() + Sync)) {
        with_task(|task| task.visit(cpu.index(), work));
    }

    #[inline]
    fn context(&self) -> Context {
        if with_task(Task::is_masked) { Context::Atomic } else { Context::Task }
    }

    fn task(&self) -> Option<TaskId> {
        fork::watch();
        ids::current()
    }

    fn has_vanished(&self, task: TaskId) -> bool {
        ids::has_vanished(task)
    }

    #[cfg(unix)]
    fn adjust_options(&self, options: crate::Options) -> crate::Options {
        environment::adjust(options)
    }

    fn relax(&self) {
        primitives::relax();
    }

    /// Microseconds since it was first asked.
    fn now(&self) -> u64 {
        static START: OnceLock<Instant> = OnceLock::new();
        let start = START.get().unwrap_or_else(|| {
            // A `fork` waits for a masked thread, so no child finds the cell half initialised.
            let _irq = IrqGuard::new(self);
            START.get_or_init(Instant::now)
        });
        start.elapsed().as_micros() as u64
    }

    fn entropy(&self) -> Option<u64> {
        // The keys are thread-local, with no destructor. The child of a `fork` has its parent's.
        Some(RandomState::new().hash_one(fork::child_id()))
    }

    fn more_memory(&self, _: NodeId) -> Option<Region> {
        self.memory.grow(0)
    }

    fn more_memory_for(&self, _: NodeId, bytes: usize) -> Option<Region> {
        self.memory.grow(bytes)
    }

    const RELEASES_PAGES: bool = cfg!(unix);

    unsafe fn release_pages(&self, pages: NonNull<[u8]>) {
        // SAFETY: the caller says that they hold nothing of value.
        unsafe { self.memory.discard(pages) };
    }

    unsafe fn zero_pages(&self, pages: NonNull<[u8]>) {
        // SAFETY: the caller says that they are its alone.
        unsafe { self.memory.zero(pages) };
    }

    fn alloc_oversize(&self, layout: Layout) -> Option<NonNull<u8>> {
        os::map(mapping_for(layout)?)
    }

    fn alloc_oversize_zeroed(&self, layout: Layout) -> Option<NonNull<u8>> {
        os::map(mapping_for(layout)?)
    }

    unsafe fn resize_oversize(
        &self,
        block: NonNull<u8>,
        layout: Layout,
        new_size: usize,
    ) -> Option<NonNull<u8>> {
        let old = mapping_for(layout)?;
        let new = mapping_for(Layout::from_size_align(new_size, layout.align()).ok()?)?;
        // SAFETY: the caller's block is live and was mapped with `old`, and `new` is never empty.
        if new == old { Some(block) } else { unsafe { os::remap(block, old, new) } }
    }

    unsafe fn free_oversize(&self, block: NonNull<u8>, layout: Layout) {
        if let Some(mapping) = mapping_for(layout) {
            // SAFETY: the caller gives up a live block, and this is what it was mapped with.
            unsafe { os::unmap(block, mapping) };
        }
    }

    #[inline(always)]
    fn cpu_base(&self) -> usize {
        with_task(Task::base)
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
        #[cold]
        #[inline(never)]
        fn drop_coldly(_: IrqGuard<'_, Hosted>) {}

        let irq = IrqGuard::new(self);
        // SAFETY: the sum is this CPU's pair, which is aligned, and `rbx` is put back. A CPU so old
        // that it lacks the instruction raises `SIGILL`.
        let swapped = unsafe {
            crate::sync::cmpxchg16b!(
                "cmpxchg16b [r9]",
                pair.offset().wrapping_byte_add(self.cpu_base()),
                old,
                new
            )
        };
        // With an unmasking on each path, the outcome stays a jump and needs no register.
        if swapped {
            drop(irq);
        } else {
            drop_coldly(irq);
        }
        swapped
    }
}
