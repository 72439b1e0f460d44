//! A platform for several CPUs that cannot interrupt each other.

#![allow(unsafe_code)]

use crossbeam_utils::CachePadded;

use crate::sync::Word;
use crate::unwind::on_unwind;
use crate::{Context, CpuId, Platform};

/// `CPUS` CPUs, with pages of `1 << PAGE_SHIFT` bytes, for a kernel that takes no interrupts, or whose
/// handlers neither allocate nor switch tasks.
///
/// Such a kernel cannot send work to another CPU. So each CPU's data has a spin lock, and a CPU that
/// needs another's stock takes that lock and does the work itself. That costs each call one locked
/// instruction, on a cache line of the CPU's own.
///
/// ```
/// use slub::{CpuId, Gfp, Heap, NoInterrupts, Region};
///
/// fn this_cpu() -> CpuId {
///     // A kernel reads a register here.
///     CpuId::new(0)
/// }
///
/// // SAFETY: the program has one thread and no handlers.
/// static HEAP: Heap<NoInterrupts<4>> = Heap::new(unsafe { NoInterrupts::new(this_cpu) });
///
/// let memory = vec![0_u8; 1 << 20].leak();
/// // SAFETY: the memory is leaked, and so the heap's for good.
/// unsafe { HEAP.add_region(Region::new(memory.as_mut_ptr(), memory.len())) }?;
/// assert!(HEAP.kmalloc(100, Gfp::KERNEL).is_ok());
/// # Ok::<(), slub::RegionError>(())
/// ```
pub struct NoInterrupts<const CPUS: usize, const PAGE_SHIFT: u32 = 12> {
    this_cpu: fn() -> CpuId,
    cpus: [CachePadded<Cpu>; CPUS],
}

struct Cpu {
    /// Not zero while any CPU is in a critical section as this one.
    lock: Word,
    /// How many critical sections this CPU is in. Only it uses this word and the next.
    depth: Word,
    /// Its number, exclusive-or that of the CPU that it works as.
    alias: Word,
}

impl<const CPUS: usize, const SHIFT: u32> NoInterrupts<CPUS, SHIFT> {
    /// The machine on which `this_cpu` gives the caller's CPU, below `CPUS`.
    ///
    /// # Safety
    /// No two calls of the heap may overlap that get the same answer from `this_cpu`, unless one is made
    /// by the other's callback. The answer must not change during a call.
    pub const unsafe fn new(this_cpu: fn() -> CpuId) -> Self {
        const fn idle() -> CachePadded<Cpu> {
            CachePadded::new(Cpu { lock: Word::new(0), depth: Word::new(0), alias: Word::new(0) })
        }
        Self { this_cpu, cpus: [const { idle() }; CPUS] }
    }

    /// The caller's CPU, and the number of the one that it works as.
    #[inline]
    fn own(&self) -> (&Cpu, usize) {
        let index = (self.this_cpu)().index();
        let own = &self.cpus[index];
        (own, index ^ own.alias.get())
    }
}

// SAFETY: a critical section holds the lock of the CPU that `cpu` names, which changes only outside
// one. So no two CPUs use one CPU's data at once. `new`'s caller vouches for the rest.
unsafe impl<const CPUS: usize, const SHIFT: u32> Platform for NoInterrupts<CPUS, SHIFT> {
    type InterruptState = ();

    const PAGE_SHIFT: u32 = SHIFT;

    #[inline]
    fn cpus(&self) -> usize {
        CPUS
    }

    #[inline]
    fn cpu(&self) -> CpuId {
        CpuId::new(self.own().1)
    }

    #[inline]
    fn mask_interrupts(&self) {
        let (own, cpu) = self.own();
        if own.depth.get() == 0 {
            while !self.cpus[cpu].lock.compare_exchange(0, 1) {
                self.relax();
            }
        }
        own.depth.add_unlocked(1);
    }

    #[inline]
    unsafe fn restore_interrupts(&self, (): ()) {
        let (own, cpu) = self.own();
        own.depth.add_unlocked(-1);
        if own.depth.get() == 0 {
            self.cpus[cpu].lock.set(0);
        }
    }

    fn run_on(&self, cpu: CpuId, work: &(dyn Fn() + Sync)) {
        let (own, now) = self.own();
        assert!(own.depth.get() == 0, "run_on was called in a critical section");
        let alias = own.alias.get();
        own.alias.set(alias ^ now ^ cpu.index());
        on_unwind(work, || own.alias.set(alias));
        own.alias.set(alias);
    }

    fn context(&self) -> Context {
        if self.own().0.depth.get() == 0 { Context::Task } else { Context::Atomic }
    }
}

impl<const CPUS: usize, const SHIFT: u32> core::fmt::Debug for NoInterrupts<CPUS, SHIFT> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("NoInterrupts").field("cpus", &CPUS).finish_non_exhaustive()
    }
}
