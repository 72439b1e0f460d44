//! A machine of any shape, made of host threads.
//!
//! A thread is a task, and says for itself which CPU it is on. Masking interrupts takes that CPU's
//! lock, so any number of threads can share a CPU, and preempt each other wherever a kernel could.

use std::alloc::{GlobalAlloc, Layout, System};
use std::boxed::Box;
use std::cell::Cell;
use std::collections::BTreeSet;
use std::num::NonZero;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::vec::Vec;

use slub::{
    AllocError, Config, Context, CpuId, CpuPair, GracePeriods, Heap, NodeId, Options, PairValue,
    Platform, Region, TaskId, ZoneKind,
};

use crate::machine::Machine;
use crate::observer::Observed;
use crate::rng::Rng;

/// A heap on a [`Host`].
pub type HostHeap<C = Observed> = Heap<Host, C>;

/// What each node of [`heap`] has. It costs the host only as it is used.
pub const NODE_BYTES: usize = 512 << 20;

/// An observed heap on `cpus` CPUs and `nodes` nodes of [`NODE_BYTES`], which starts on first use.
pub fn heap(cpus: usize, nodes: usize, options: Options) -> Result<HostHeap, AllocError> {
    HeapBuilder::new(cpus, nodes).options(options).build(Observed::new())
}

/// Builds a heap on a [`Host`] whose nodes each have the same amount of normal memory, or none.
#[derive(Clone, Copy, Debug)]
pub struct HeapBuilder {
    cpus: usize,
    nodes: usize,
    node_bytes: usize,
    memoryless: [bool; NodeId::LIMIT],
    options: Options,
    may_grow: Option<GrowthCheck>,
}

impl HeapBuilder {
    /// `cpus` CPUs and `nodes` nodes of [`NODE_BYTES`], with the default options.
    pub fn new(cpus: usize, nodes: usize) -> Self {
        let memoryless = [false; _];
        Self {
            cpus,
            nodes,
            node_bytes: NODE_BYTES,
            memoryless,
            options: Options::new(),
            may_grow: None,
        }
    }

    /// Sets the memory of each node.
    pub fn node_bytes(self, node_bytes: usize) -> Self {
        Self { node_bytes, ..self }
    }

    /// Leaves `node` without memory.
    pub fn memoryless(mut self, node: NodeId) -> Self {
        self.memoryless[node.index()] = true;
        self
    }

    /// Sets the options with which the heap starts on first use.
    pub fn options(self, options: Options) -> Self {
        Self { options, ..self }
    }

    /// Lets a heap that is full take [`NODE_BYTES`] more, as often as `may_grow` allows.
    pub fn growing(self, may_grow: GrowthCheck) -> Self {
        Self { may_grow: Some(may_grow), ..self }
    }

    /// The heap, which has not started yet.
    pub fn build<C: Config>(self, hooks: C) -> Result<HostHeap<C>, AllocError> {
        let host = Host { may_grow: self.may_grow, ..Host::new(self.cpus, self.nodes) };
        let heap = Heap::with_options(host, hooks, self.options);
        NodeId::all(self.nodes)
            .filter(|node| !self.memoryless[node.index()])
            .try_for_each(|node| add_memory(&heap, node, ZoneKind::Normal, self.node_bytes))?;
        Ok(heap)
    }
}

/// Gives `heap` a new region of `bytes`, which is freed with it.
pub fn add_memory<const PAGE_SHIFT: u32>(
    heap: &Heap<Host<PAGE_SHIFT>, impl Config>,
    node: NodeId,
    zone: ZoneKind,
    bytes: usize,
) -> Result<(), AllocError> {
    let region = heap.platform().new_region(bytes).ok_or(AllocError)?;
    // SAFETY: the memory is new, and the heap's own platform keeps it.
    unsafe { heap.add_region(region.on_node(node).in_zone(zone)) }.map_err(|_| AllocError)
}

struct Memory {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: it only owns an allocation.
unsafe impl Send for Memory {}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: `Host::new_region` allocated it so.
        unsafe { System.dealloc(self.start.as_ptr(), self.layout) };
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Code to run in the middle of a fast path. It is given what the swap expects, and what it would store.
pub type Preemption<'a> = dyn FnMut(PairValue, PairValue) + 'a;

std::thread_local! {
    static CPU: Cell<CpuId> = const { Cell::new(CpuId::new(0)) };
    static PREEMPTION: Cell<Option<NonNull<Preemption<'static>>>> = const { Cell::new(None) };
}

/// Runs a closure when it is dropped.
struct Finally<F: FnMut()>(F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// The machine. Node `n` has the CPUs from `n * cpus / nodes` on. A new thread is on CPU 0.
pub struct Host<const PAGE_SHIFT: u32 = 12> {
    /// For each CPU, the thread that has masked its interrupts, or zero.
    masked_by: Box<[AtomicUsize]>,
    nodes: usize,
    clock: AtomicU64,
    /// When each running read-side critical section began.
    readers: Mutex<BTreeSet<u64>>,
    memory: Mutex<Vec<Memory>>,
    may_grow: Option<GrowthCheck>,
    ran_out: AtomicBool,
}

/// Says whether the real machine can spare so many more bytes.
pub type GrowthCheck = fn(usize) -> bool;

impl<const PAGE_SHIFT: u32> Host<PAGE_SHIFT> {
    /// A machine without memory.
    pub fn new(cpus: usize, nodes: usize) -> Self {
        let masked_by = (0..cpus).map(|_| AtomicUsize::new(0)).collect();
        Self {
            masked_by,
            nodes,
            clock: AtomicU64::new(1),
            readers: Mutex::default(),
            memory: Mutex::default(),
            may_grow: None,
            ran_out: AtomicBool::new(false),
        }
    }

    /// Whether a [growing](HeapBuilder::growing) heap has been refused more memory.
    pub fn ran_out(&self) -> bool {
        self.ran_out.load(Relaxed)
    }

    /// New memory, which is freed with the machine.
    fn new_region(&self, bytes: usize) -> Option<Region> {
        // The same alignment every time makes runs repeat, block for block.
        let layout = Layout::from_size_align(bytes.max(1), 1024 << PAGE_SHIFT).ok()?;
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { System.alloc(layout) })?;
        lock(&self.memory).push(Memory { start, layout });
        Some(Region::new(start.as_ptr(), bytes))
    }

    /// Moves the calling thread to `cpu`, and returns where it was.
    ///
    /// # Panics
    /// If there is no such CPU, or the thread has masked interrupts.
    pub fn move_to(&self, cpu: CpuId) -> CpuId {
        assert!(cpu.index() < self.cpus(), "there is no CPU {cpu}");
        assert!(self.context() == Context::Task, "a task cannot move with interrupts masked");
        let old = self.cpu();
        CPU.set(cpu);
        old
    }

    /// Runs `body` on `cpu`, on this thread.
    pub fn on<R>(&self, cpu: CpuId, body: impl FnOnce() -> R) -> R {
        let old = self.move_to(cpu);
        let _back = Finally(|| CPU.set(old));
        body()
    }

    /// Runs `body` with interrupts masked, as an interrupt handler would run.
    pub fn masked<R>(&self, body: impl FnOnce() -> R) -> R {
        let state = self.mask_interrupts();
        // SAFETY: whatever `body` masks, it restores first.
        let _restore = Finally(|| unsafe { self.restore_interrupts(state) });
        body()
    }

    /// Runs `body`, and preempts its first fast path between the reads and the compare-and-swap.
    pub fn preempting<R>(&self, preemption: &mut Preemption<'_>, body: impl FnOnce() -> R) -> R {
        // SAFETY: only the lifetime changes, and the pointer is removed before that ends.
        let preemption = unsafe {
            std::mem::transmute::<NonNull<Preemption<'_>>, NonNull<Preemption<'static>>>(
                preemption.into(),
            )
        };
        PREEMPTION.set(Some(preemption));
        let _remove = Finally(|| PREEMPTION.set(None));
        body()
    }

    /// Runs `body` as a read-side critical section: no grace period that begins in it can end.
    pub fn reading<R>(&self, body: impl FnOnce() -> R) -> R {
        let began = {
            let mut readers = lock(&self.readers);
            let now = self.now();
            readers.insert(now);
            now
        };
        let _end = Finally(|| _ = lock(&self.readers).remove(&began));
        body()
    }

    fn thread_id() -> usize {
        CPU.with(|cpu| ptr::from_ref(cpu).addr())
    }
}

// SAFETY: a thread that has masked interrupts holds its CPU's lock, and `move_to` refuses to move it.
unsafe impl<const SHIFT: u32> Platform for Host<SHIFT> {
    /// Whether this masking took the lock.
    type InterruptState = bool;

    const PAGE_SHIFT: u32 = SHIFT;

    fn cpus(&self) -> usize {
        self.masked_by.len()
    }

    /// A thread that was left on a CPU of a larger machine is on this one's first.
    #[inline]
    fn cpu(&self) -> CpuId {
        Some(CPU.get()).filter(|cpu| cpu.index() < self.cpus()).unwrap_or_default()
    }

    #[inline]
    fn mask_interrupts(&self) -> bool {
        let outermost = self.context() == Context::Task;
        let owner = &self.masked_by[self.cpu().index()];
        while outermost && owner.compare_exchange(0, Self::thread_id(), Acquire, Relaxed).is_err() {
            thread::yield_now();
        }
        outermost
    }

    #[inline]
    unsafe fn restore_interrupts(&self, outermost: bool) {
        if outermost {
            self.masked_by[self.cpu().index()].store(0, Release);
        }
    }

    fn run_on(&self, cpu: CpuId, work: &(dyn Fn() + Sync)) {
        self.on(cpu, || self.masked(work));
    }

    fn nodes(&self) -> usize {
        self.nodes
    }

    #[inline]
    fn node_of(&self, cpu: CpuId) -> NodeId {
        NodeId::new(((cpu.index() + 1) * self.nodes - 1) / self.cpus())
    }

    #[inline]
    fn context(&self) -> Context {
        if self.masked_by[self.cpu().index()].load(Relaxed) == Self::thread_id() {
            Context::Atomic
        } else {
            Context::Task
        }
    }

    fn task(&self) -> Option<TaskId> {
        NonZero::new(Self::thread_id()).map(TaskId::new)
    }

    fn relax(&self) {
        thread::yield_now();
    }

    /// A count of the times that it was asked, so that runs repeat.
    fn now(&self) -> u64 {
        self.clock.fetch_add(1, Relaxed)
    }

    /// These bits repeat from run to run, which suits experiments and nothing else.
    fn entropy(&self) -> Option<u64> {
        Some(Rng::new(self.now()).bits())
    }

    fn more_memory_for(&self, node: NodeId, bytes: usize) -> Option<Region> {
        let (may_grow, bytes) = (self.may_grow?, bytes.max(NODE_BYTES));
        let region = if may_grow(bytes) { self.new_region(bytes) } else { None };
        self.ran_out.fetch_or(region.is_none(), Relaxed);
        Some(region?.on_node(node))
    }

    fn grace_periods(&self) -> Option<&dyn GracePeriods> {
        Some(self)
    }

    #[inline]
    fn compare_exchange_on_cpu(
        &self,
        pair: CpuPair<'_, Self>,
        old: PairValue,
        new: PairValue,
    ) -> bool {
        if let Some(mut preemption) = PREEMPTION.take() {
            // SAFETY: `preempting` is still running, and taking the pointer made this its only use.
            unsafe { preemption.as_mut()(old, new) };
        }
        pair.compare_exchange_masked(old, new)
    }
}

// SAFETY: a section that was running at `begin` has an earlier time, and stays listed until it ends.
unsafe impl<const PAGE_SHIFT: u32> GracePeriods for Host<PAGE_SHIFT> {
    fn begin(&self) -> usize {
        let _readers = lock(&self.readers);
        self.now() as usize
    }

    fn has_ended(&self, period: usize) -> bool {
        lock(&self.readers).first().is_none_or(|&began| began > period as u64)
    }
}

impl<const PAGE_SHIFT: u32> Machine for Host<PAGE_SHIFT> {
    fn run_task_on(&self, cpu: CpuId, task: &mut (dyn FnMut() + Send)) {
        self.on(cpu, task);
    }

    fn run_task_on_all(&self, task: &(dyn Fn(CpuId) + Sync)) {
        thread::scope(|scope| {
            for cpu in CpuId::all(self.cpus()) {
                scope.spawn(move || self.on(cpu, || task(cpu)));
            }
        });
    }

    fn yield_now(&self) {
        thread::yield_now();
    }

    fn cpu_node(&self, cpu: CpuId) -> NodeId {
        self.node_of(cpu)
    }
}
