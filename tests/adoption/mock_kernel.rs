//! A kernel that has its own page allocator, per-CPU allocator and flags, as Linux has.

use std::alloc::{Layout, alloc_zeroed};
use std::collections::{BTreeMap, BTreeSet};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, MutexGuard};
use std::thread;

use lab::host::Host;
use slub::{BlockTag, CpuId, Gfp, KernelBlock, KernelPages, NodeId, Order, PageRequest, Platform};

use crate::support::PAGE;

pub const CPUS: usize = 4;
/// From one CPU's per-CPU memory to the next one's. The first page is the area.
const STRIDE: usize = 1 << 16;
/// The kernel's own flag for a caller that may use the reserve.
pub const MEMALLOC: u32 = 1 << 21;

pub struct Held {
    order: Order,
    node: NodeId,
    pub tag: Option<BlockTag>,
}

#[derive(Default)]
pub struct Books {
    pub held: BTreeMap<usize, Held>,
    /// Blocks that were freed, by their order. None goes back to the system.
    spare: BTreeMap<Order, Vec<usize>>,
    pub requests: Vec<PageRequest>,
    /// How many more requests succeed, if that is limited.
    pub allowance: Option<usize>,
    pub slots: BTreeSet<usize>,
    /// The caller's memory policy, and a node that its cpuset lacks.
    pub policy: Option<NodeId>,
    pub forbidden: Option<NodeId>,
}

pub struct Kernel {
    pub host: Host,
    books: Mutex<Books>,
    /// Where CPU 0's per-CPU memory starts, if the heap gets any.
    per_cpu: Option<usize>,
    slots_end: AtomicUsize,
    pub gives_reserve: AtomicBool,
}

fn fresh(bytes: usize) -> usize {
    // SAFETY: no test asks for nothing.
    unsafe { alloc_zeroed(Layout::from_size_align(bytes, bytes).unwrap()) }.expose_provenance()
}

fn pointer(address: usize) -> NonNull<u8> {
    NonNull::new(std::ptr::with_exposed_provenance_mut(address)).unwrap()
}

impl Kernel {
    /// One that lasts, as a heap has it both as its platform and as its pages.
    pub fn leak(nodes: usize, has_area: bool) -> &'static Self {
        Box::leak(Box::new(Self {
            host: Host::new(CPUS, nodes),
            books: Mutex::default(),
            per_cpu: has_area.then(|| fresh(CPUS * STRIDE)),
            slots_end: AtomicUsize::new(PAGE),
            gives_reserve: AtomicBool::new(false),
        }))
    }

    pub fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap()
    }

    pub fn node_at(&self, object: NonNull<u8>) -> NodeId {
        self.books().held.range(..=object.addr().get()).next_back().unwrap().1.node
    }
}

// SAFETY: `Host` masks and numbers the CPUs. The per-CPU memory is zeroed, leaked, and given out once.
unsafe impl Platform for &Kernel {
    type InterruptState = bool;

    fn cpus(&self) -> usize {
        CPUS
    }
    fn cpu(&self) -> CpuId {
        self.host.cpu()
    }
    fn mask_interrupts(&self) -> bool {
        self.host.mask_interrupts()
    }
    unsafe fn restore_interrupts(&self, state: bool) {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.host.restore_interrupts(state) };
    }
    fn run_on(&self, cpu: CpuId, work: &(dyn Fn() + Sync)) {
        self.host.run_on(cpu, work);
    }
    fn relax(&self) {
        thread::yield_now();
    }
    fn nodes(&self) -> usize {
        self.host.nodes()
    }
    fn node_of(&self, cpu: CpuId) -> NodeId {
        self.host.node_of(cpu)
    }
    fn call_site(&self) -> u64 {
        u64::MAX - self.cpu().index() as u64
    }
    fn per_cpu_area(&self, cpu: CpuId) -> Option<NonNull<[u8]>> {
        Some(NonNull::slice_from_raw_parts(pointer(self.per_cpu? + cpu.index() * STRIDE), PAGE))
    }
    fn alloc_per_cpu(&self, bytes: usize) -> Option<NonNull<u8>> {
        let offset = self.slots_end.fetch_add(bytes, Relaxed);
        let first = self.per_cpu.filter(|_| offset + bytes <= STRIDE)? + offset;
        self.books().slots.insert(first);
        Some(pointer(first))
    }
    unsafe fn free_per_cpu(&self, first: NonNull<u8>, _: usize) {
        assert!(self.books().slots.remove(&first.addr().get()));
    }
}

// SAFETY: blocks are aligned and never unmapped, and the books keep each one's tag until it is freed.
unsafe impl KernelPages for Kernel {
    fn alloc(&self, request: &PageRequest) -> Option<KernelBlock> {
        assert!(!request.gfp.contains(Gfp::KERNEL) || self.host.context() == slub::Context::Task);
        let (mut books, order) = (self.books(), request.order);
        books.requests.push(*request);
        if let Some(left) = &mut books.allowance {
            *left = left.checked_sub(1)?;
        }
        let reused = books.spare.entry(order).or_default().pop();
        let address = reused.unwrap_or_else(|| fresh(order.pages() * PAGE));
        let node = request.node.or(books.policy).unwrap_or(self.host.node_of(self.host.cpu()));
        books.held.insert(address, Held { order, node, tag: None });
        let mut block = KernelBlock::new(pointer(address), node);
        block.is_reserve = self.gives_reserve.load(Relaxed);
        Some(block)
    }

    unsafe fn attach(&self, block: NonNull<u8>, tag: BlockTag) {
        assert!(self.books().held.get_mut(&block.addr().get()).unwrap().tag.replace(tag).is_none());
    }

    fn find(&self, address: usize) -> Option<BlockTag> {
        let books = self.books();
        let (start, held) = books.held.range(..=address).next_back()?;
        held.tag.filter(|_| address - start < held.order.pages() * PAGE)
    }

    unsafe fn free(&self, block: NonNull<u8>, order: Order) {
        let mut books = self.books();
        assert_eq!(books.held.remove(&block.addr().get()).unwrap().order, order);
        books.spare.entry(order).or_default().push(block.addr().get());
    }

    fn may_use_reserve(&self, gfp: Gfp) -> bool {
        gfp.kernel_bits() & MEMALLOC != 0
    }

    fn policy_node(&self) -> Option<NodeId> {
        self.books().policy
    }

    fn may_use_node(&self, node: NodeId, _: Gfp) -> bool {
        self.books().forbidden != Some(node)
    }

    fn waits_for_readers(&self) -> bool {
        true
    }
}
