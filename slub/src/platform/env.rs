//! What every layer is handed: the platform, and the state of its CPUs.

#![forbid(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;

use portable_atomic::AtomicU8;

use super::marks::{AWAITED, Marks, STARTING};
use super::{Context, IrqGuard, LocalLock, Mark, Marked, PerCpu, Platform, position};
use crate::sync::{HalfWord, Word};
use crate::{CpuId, Gfp, NodeId, Order};

pub(crate) struct CpuState {
    pub(super) marks: Marks,
    /// The constant in every CPU's base.
    origin: Word,
}

impl CpuState {
    pub const fn new() -> Self {
        Self { marks: Marks::new(), origin: Word::new(0) }
    }

    /// Finds the CPUs' bases. It comes before any per-CPU data is allocated.
    pub fn find_bases(&self, irq: &IrqGuard<'_, impl Platform>) {
        self.origin.set(irq.base_origin());
    }

    pub fn base_of(&self, platform: &impl Platform, cpu: CpuId) -> usize {
        self.origin.get().wrapping_add(position(platform, cpu))
    }

    /// The pages that a start has taken unseen by the hooks. It changes under the lock of the start.
    pub fn untold_pages(&self) -> &HalfWord {
        &self.marks.untold_pages
    }

    /// Gives each CPU a mark of its own. The caller's critical section must call no hook after this.
    pub fn publish_marks(&self, marks: PerCpu<Mark>) {
        self.marks.publish(marks);
    }
}

/// The environment of a layer. Each layer extends this trait by its own state, and by what it must
/// call above itself. So a layer names none above it, and still reaches everything through one pointer.
pub(crate) trait Env: Sync + Sized {
    type Platform: Platform;

    /// Whether there are hooks to call, besides the one for reports.
    const HAS_HOOKS: bool;
    const PAGE_SHIFT: u32 = <Self::Platform as Platform>::PAGE_SHIFT;
    const PAGE_SIZE: usize = 1 << Self::PAGE_SHIFT;
    /// The bytes in the largest block.
    const LARGEST_BLOCK: usize = Self::PAGE_SIZE << Order::MAX.get();

    fn platform(&self) -> &Self::Platform;
    fn cpu_state(&self) -> &CpuState;

    /// The bytes in a block of `order`.
    fn block_bytes(order: Order) -> usize {
        Self::PAGE_SIZE << order.get()
    }

    /// The smallest order that holds `bytes`.
    #[inline]
    fn order_for(bytes: usize) -> Option<Order> {
        Order::for_pages(bytes.div_ceil(Self::PAGE_SIZE))
    }

    fn cpu_ids(&self) -> impl Iterator<Item = CpuId> + Clone {
        CpuId::all(self.platform().cpus())
    }

    /// Adds `KERNEL` or `ATOMIC` to a request that has no flags of its own, as the context allows.
    #[inline]
    fn resolve_context(&self, gfp: Gfp) -> Gfp {
        if !gfp.contains(Gfp::BY_CONTEXT) {
            gfp
        } else if self.platform().context() == Context::Task {
            gfp | Gfp::KERNEL
        } else {
            gfp | Gfp::ATOMIC
        }
    }

    /// Whether a request will take only memory of a node that the machine does not have.
    fn insists_on_no_node(&self, gfp: Gfp, node: Option<NodeId>) -> bool {
        node.is_some_and(|node| {
            gfp.contains(Gfp::THISNODE) && node.index() >= self.platform().nodes()
        })
    }

    /// Starts a critical section. It must call no hook, since that may use the heap.
    fn mask(&self) -> IrqGuard<'_, Self::Platform> {
        IrqGuard::new(self.platform())
    }

    /// Runs `work` on `cpu`, outside that CPU's critical sections and its local lock, and waits for it.
    fn run_on(&self, cpu: CpuId, work: &(dyn Fn() + Sync)) {
        let (platform, put_off) = (self.platform(), AtomicU8::new(0));
        let is_busy =
            || platform.interrupted_critical_section() || LocalLock::try_new(platform).is_none();
        loop {
            platform.run_on(cpu, &|| if is_busy() { put_off.store(1, Relaxed) } else { work() });
            if put_off.load(Relaxed) == 0 {
                return;
            }
            put_off.store(0, Relaxed);
            platform.relax();
        }
    }

    /// Keeps the hooks from being called, for as long as the lock of the start is held.
    fn mark_starting(&self) -> Marked<'_, Self::Platform> {
        Marked::new(self, STARTING)
    }

    /// Whether hooks are to be called now.
    fn calls_hooks(&self) -> bool {
        Self::HAS_HOOKS && !self.cpu_state().marks.has(self.platform(), STARTING)
    }

    /// Masks interrupts for work that others may wait for, and that may call a program's code.
    fn mark_awaited(&self) -> Marked<'_, Self::Platform> {
        Marked::new(self, AWAITED)
    }

    /// Whether the caller is such code: a destructor, or a hook of a flush, a shrink or a reap.
    fn is_reentered(&self) -> bool {
        self.cpu_state().marks.has(self.platform(), AWAITED)
    }

    /// Whether the caller may wait for other CPUs, as far as anyone can tell.
    fn may_wait(&self) -> bool {
        self.platform().context() != Context::Atomic && !self.is_reentered()
    }
}
