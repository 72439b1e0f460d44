//! A heap inside an ordinary process.

#![allow(unsafe_code)]

mod entropy;
mod environment;
mod fork;
mod growth;
mod ids;
mod mappings;
mod memory;
mod os;
mod oversize;
mod pool;
mod primitives;
mod spans;
mod task;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod unload;
mod wait;

use core::alloc::Layout;
use core::fmt;
use core::ptr::NonNull;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use memory::Memory;
use oversize::mapping_for;
use primitives::with_task;
use spans::Span;
use task::{Masking, Task};

use crate::{Context, CpuId, NodeId, Options, PER_CPU_STRIDE, Platform, Region, TaskId};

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
/// Each thread borrows one of a fixed number of CPUs, and runs the kernel's fast path on it. With more
/// threads than CPUs, they take CPUs from each other. A thread may call the heap at any point of its
/// life, and may fork while others allocate. Like `malloc`, the heap must not be used in a signal handler.
///
/// The heap grows as needed. On Unix, freed memory goes back to the system at once, unless the program
/// has lately needed as much again. Regions that the program added are left alone. The rest is unmapped
/// when the heap is dropped, or `dlclose` unloads the library that has it.
///
/// On Unix, a heap reads the environment variable `SLAB_DEBUG` when it starts, as if
/// `slab_debug=$SLAB_DEBUG` came after its own [`Options`]:
///
/// ```sh
/// SLAB_DEBUG='FZP,kmalloc-*' ./program
/// ```
///
/// The value may start with `slab_debug=`. An empty one turns every check on. One that is not
/// understood aborts the program, with the cause on standard error. A setuid or setgid program
/// ignores the variable.
///
/// The repository's `docs/hosted.md` has the details of memory, sandboxes, shared libraries and `fork`.
#[derive(Debug, Default)]
pub struct Hosted {
    /// Null until it is first needed.
    memory: AtomicPtr<Memory>,
}

impl Hosted {
    /// A platform that has taken no memory yet.
    pub const fn new() -> Self {
        Self { memory: AtomicPtr::new(core::ptr::null_mut()) }
    }

    /// Absent only until the system has had a page for it.
    fn memory(&self) -> Option<&Memory> {
        if self.memory.load(Acquire).is_null() {
            let new = Memory::claim()?;
            let (null, raw) = (core::ptr::null_mut(), core::ptr::from_ref(new).cast_mut());
            if self.memory.compare_exchange(null, raw, AcqRel, Acquire).is_err() {
                // SAFETY: it has not been used or shared.
                unsafe { new.give_up() };
            }
        }
        // SAFETY: it was claimed, and is given up only when `self` is dropped.
        unsafe { self.memory.load(Acquire).as_ref() }
    }
}

impl Drop for Hosted {
    fn drop(&mut self) {
        if let Some(memory) = NonNull::new(*self.memory.get_mut()) {
            // SAFETY: it was claimed for a heap that is now gone.
            unsafe { memory.as_ref().give_up() };
        }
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

    fn adjust_options(&self, options: Options) -> Options {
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

    /// In microseconds.
    fn now(&self) -> u64 {
        os::clock().as_micros() as u64
    }

    fn entropy(&self) -> Option<u64> {
        Some(entropy::draw())
    }

    fn more_memory_for(&self, _: NodeId, bytes: usize) -> Option<Region> {
        let memory = self.memory()?;
        memory.oversize.making_room(|| memory.grow(bytes))
    }

    const RELEASES_PAGES: bool = cfg!(unix);

    unsafe fn release_pages(&self, pages: NonNull<[u8]>) {
        if let Some(own) = self.memory().and_then(|memory| memory.own_pages(pages)) {
            // SAFETY: they are whole pages of a chunk, and hold nothing of value to the caller.
            unsafe { os::release(own) };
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
        let (blocks, mapping) = (&self.memory()?.oversize, mapping_for(layout)?);
        blocks.reuse(mapping).map(|span| span.pages().cast()).or_else(|| blocks.map(mapping))
    }

    fn alloc_oversize_zeroed(&self, layout: Layout) -> Option<NonNull<u8>> {
        let (memory, mapping) = (self.memory()?, mapping_for(layout)?);
        let Some(span) = memory.oversize.reuse(mapping) else {
            return memory.oversize.map(mapping);
        };
        // SAFETY: a span is whole pages that the platform has mapped, and this one is ours.
        unsafe { memory.zero_own(span.pages()) };
        Some(span.pages().cast())
    }

    unsafe fn resize_oversize(
        &self,
        block: NonNull<u8>,
        layout: Layout,
        new_size: usize,
    ) -> Option<NonNull<u8>> {
        let new = mapping_for(Layout::from_size_align(new_size, layout.align()).ok()?)?;
        // SAFETY: the caller's block is live, and these are its pages.
        let span = unsafe { Span::from_raw(block, mapping_for(layout)?) };
        Some(self.memory()?.oversize.resize(span, new)?.pages().cast())
    }

    unsafe fn free_oversize(&self, block: NonNull<u8>, layout: Layout) {
        if let Some((memory, mapping)) = self.memory().zip(mapping_for(layout)) {
            // SAFETY: the caller gives up a live block, and these are its pages.
            memory.oversize.free(unsafe { Span::from_raw(block, mapping) });
        }
    }

    fn trim_oversize(&self) {
        if let Some(memory) = self.memory() {
            memory.oversize.trim();
        }
    }

    fn release_oversize(&self) {
        if let Some(memory) = self.memory() {
            memory.oversize.release_all();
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
        let _irq = super::IrqGuard::new(self);
        let copy = pair.offset().wrapping_byte_add(self.cpu_base());
        // SAFETY: it is this CPU's pair, which is aligned, and `rbx` is put back. A CPU so old that
        // it lacks the instruction raises `SIGILL`.
        unsafe { crate::sync::cmpxchg16b!("cmpxchg16b [r9]", copy, old, new) }
    }
}
