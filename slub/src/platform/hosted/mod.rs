//! A heap inside an ordinary process.

#![allow(unsafe_code)]

mod entropy;
#[cfg(unix)]
mod environment;
#[cfg(unix)]
mod fork;
mod growth;
mod ids;
mod mappings;
mod memory;
mod os;
mod oversize;
#[cfg_attr(not(unix), allow(dead_code, reason = "only Unix forks"))]
mod pool;
mod primitives;
mod spans;
#[cfg_attr(not(unix), allow(dead_code, reason = "only Unix forks"))]
mod task;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod unload;
mod wait;

/// There is no `fork` here.
#[cfg(not(unix))]
mod fork {
    pub fn watch() {}
    pub fn lineage() -> usize {
        0
    }
    pub fn stop_if_torn() {}
}

use core::alloc::Layout;
use core::fmt;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicPtr};
use core::time::Duration;
use std::sync::OnceLock;

use memory::Memory;
use oversize::{Oversize, mapping_for};
use primitives::with_task;
use spans::Span;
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
/// - The heap grows as needed, by a quarter of its size or less, and at first by 2 MiB. Under
///   `ulimit -v` or `ulimit -d` it takes a sixteenth of the limit at most, and less when that is refused.
/// - On Unix, freed memory goes back to the system at once, unless the program has lately needed as
///   much again. Then it goes back some seconds after its last use, in a later allocation, or in
///   [`reclaim`](crate::Heap::reclaim). Regions that the program added are left alone.
/// - A new block above 4 MiB lies outside the regions, and is up to an eighth larger than was asked
///   for. It grows and shrinks in place where it can.
/// - On Unix, a zeroed block of 128 KiB or more takes no memory until it is touched, unless a loop
///   has just filled and freed those pages.
/// - The regions are unmapped when the heap is dropped, or `dlclose` unloads the library that has it.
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
    /// Null until it is first needed.
    memory: AtomicPtr<Memory>,
    /// Whether [`trim_oversize`](Platform::trim_oversize) has been called.
    is_trimmed: AtomicBool,
}

impl Hosted {
    /// A platform that has taken no memory yet.
    pub const fn new() -> Self {
        Self { memory: AtomicPtr::new(ptr::null_mut()), is_trimmed: AtomicBool::new(false) }
    }

    #[inline]
    fn memory(&self) -> Option<&Memory> {
        // SAFETY: it is null, or was claimed and is given up only when `self` is dropped.
        unsafe { self.memory.load(Acquire).as_ref() }
    }

    fn claim_memory(&self) -> Option<&Memory> {
        if self.memory().is_none() {
            let memory = Memory::claim()?;
            let raw = ptr::from_ref(memory).cast_mut();
            if self.memory.compare_exchange(ptr::null_mut(), raw, AcqRel, Acquire).is_err() {
                // SAFETY: it has not been used or shared.
                unsafe { memory.give_up(self) };
            }
        }
        self.memory()
    }

    /// Absent while no freed block may be kept, when each is simply a mapping.
    #[inline]
    fn oversize(&self) -> Option<Oversize<'_>> {
        let memory = self.memory().filter(|_| self.is_trimmed.load(Relaxed))?;
        Some(Oversize { kept: &memory.kept, platform: self })
    }

    #[cold]
    fn start_trimming(&self) {
        self.is_trimmed.store(self.claim_memory().is_some(), Relaxed);
    }
}

impl Drop for Hosted {
    fn drop(&mut self) {
        if let Some(memory) = self.memory() {
            // SAFETY: its heap is gone.
            unsafe { memory.give_up(self) };
        }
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
// Each region is a new mapping, which stays until `self` is dropped. An oversize block is one too, or
// is taken out of the list of freed ones.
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

    fn log(&self, line: fmt::Arguments<'_>) {
        os::log(line);
    }

    fn relax(&self) {
        wait::relax();
    }

    fn back_off(&self, turns: u32) {
        wait::back_off(turns);
    }

    /// Microseconds since it was first asked.
    fn now(&self) -> u64 {
        static START: OnceLock<Duration> = OnceLock::new();
        let start = START.get().unwrap_or_else(|| {
            // A `fork` waits for a masked thread, so no child finds the cell half initialised.
            let _irq = IrqGuard::new(self);
            START.get_or_init(os::clock)
        });
        os::clock().saturating_sub(*start).as_micros() as u64
    }

    fn entropy(&self) -> Option<u64> {
        Some(entropy::draw())
    }

    fn more_memory_for(&self, _: NodeId, bytes: usize) -> Option<Region> {
        let memory = self.claim_memory()?;
        let made_room = || self.oversize().is_some_and(Oversize::release_all);
        memory.grow(bytes).or_else(|| if made_room() { memory.grow(bytes) } else { None })
    }

    const RELEASES_PAGES: bool = cfg!(unix);

    unsafe fn release_pages(&self, pages: NonNull<[u8]>) {
        if let Some(memory) = self.memory() {
            // SAFETY: the caller says that they hold nothing of value.
            unsafe { memory.release(pages) };
        }
    }

    #[inline]
    fn release_clock(&self) -> Option<usize> {
        Some(os::seconds())
    }

    unsafe fn zero_pages(&self, pages: NonNull<[u8]>) {
        // SAFETY: the caller says that they are its alone.
        unsafe {
            match self.memory() {
                Some(memory) => memory.zero(pages),
                None => pages.cast::<u8>().write_bytes(0, pages.len()),
            }
        }
    }

    fn alloc_oversize(&self, layout: Layout) -> Option<NonNull<u8>> {
        let mapping = mapping_for(layout)?;
        self.oversize().map_or_else(|| os::map(mapping), |blocks| blocks.alloc(mapping))
    }

    fn alloc_oversize_zeroed(&self, layout: Layout) -> Option<NonNull<u8>> {
        let mapping = mapping_for(layout)?;
        self.oversize().map_or_else(|| os::map(mapping), |blocks| blocks.alloc_zeroed(mapping))
    }

    unsafe fn resize_oversize(
        &self,
        block: NonNull<u8>,
        layout: Layout,
        new_size: usize,
    ) -> Option<NonNull<u8>> {
        let old = mapping_for(layout)?;
        let new = mapping_for(Layout::from_size_align(new_size, layout.align()).ok()?)?;
        if new == old {
            return Some(block);
        }
        // SAFETY: the caller's block is live and has the pages of `old`, and `new` is never empty.
        unsafe {
            match self.oversize() {
                Some(blocks) => blocks.resize(Span::from_raw(block, old.size()), new),
                None => os::remap(block, old, new),
            }
        }
    }

    unsafe fn free_oversize(&self, block: NonNull<u8>, layout: Layout) {
        let Some(mapping) = mapping_for(layout) else { return };
        // SAFETY: the caller gives up a live block, and these are its pages.
        unsafe {
            match self.oversize() {
                Some(blocks) => blocks.free(Span::from_raw(block, mapping.size())),
                None => os::unmap(block, mapping),
            }
        }
    }

    #[inline]
    fn trim_oversize(&self) {
        match self.oversize() {
            Some(blocks) => blocks.trim(),
            // Only on Unix can a block be cut up.
            None if cfg!(unix) => self.start_trimming(),
            None => {}
        }
    }

    fn release_oversize(&self) {
        self.oversize().map(Oversize::release_all);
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
