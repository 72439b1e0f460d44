//! What every layer is handed: the platform, and the state of its CPUs.

#![forbid(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;

use portable_atomic::AtomicU8;

use super::critical::{DESTRUCTING, INSIDE, Marks};
use super::{
    Context, CriticalSection, IrqGuard, LocalLock, Mark, Marked, PerCpu, Platform, position,
};
use crate::sync::Word;
use crate::{CpuId, Gfp, Order};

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

    /// Gives each CPU a mark of its own. The caller's critical section must call no hook after this.
    pub fn publish_marks(&self, marks: PerCpu<Mark>) {
        self.marks.publish(marks);
    }
}

/// The environment of a layer. Each layer extends this trait by its own state, and by what it must
/// call above itself. So a layer names none above it, and still reaches everything through one pointer.
pub(crate) trait Env: Sync + Sized {
    type Platform: Platform;

    /// Whether a user's code may run inside critical sections, which must then be marked.
    const CALLBACKS: bool;
    /// Whether what serves only speed and debugging is left out, per-CPU data included.
    const TINY: bool = false;
    const PAGE_SHIFT: u32 = <Self::Platform as Platform>::PAGE_SHIFT;
    const PAGE_SIZE: usize = 1 << Self::PAGE_SHIFT;
    /// The bytes in the largest block.
    const LARGEST_BLOCK: usize = Self::PAGE_SIZE << Order::MAX.get();

    fn platform(&self) -> &Self::Platform;
    fn cpu_state(&self) -> &CpuState;

    /// The bytes in a block of `order`.
    #[cfg_attr(not(slub_compact), inline(always))]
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

    /// Masks interrupts, for a stretch that calls no hook.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn mask(&self) -> IrqGuard<'_, Self::Platform> {
        IrqGuard::new(self.platform())
    }

    /// Masks interrupts, for a stretch that may call hooks.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn enter_critical(&self) -> CriticalSection<'_, Self> {
        CriticalSection::enter(self)
    }

    /// Runs `work` on `cpu`, outside that CPU's critical sections and its local lock, and waits for it.
    fn run_on(&self, cpu: CpuId, work: &(dyn Fn() + Sync)) {
        let (platform, put_off) = (self.platform(), AtomicU8::new(0));
        let is_busy =
            || platform.interrupted_critical_section() || LocalLock::try_new(platform).is_none();
        loop {
            platform.run_on(cpu, &|| match is_busy() {
                true => put_off.store(1, Relaxed),
                false => work(),
            });
            if put_off.load(Relaxed) == 0 {
                return;
            }
            put_off.store(0, Relaxed);
            platform.relax();
        }
    }

    /// What a report needs where critical sections are not marked.
    fn mark_for_report(&self) -> Option<Marked<'_, Self::Platform>> {
        (!Self::CALLBACKS).then(|| Marked::new(self, 0, INSIDE))
    }

    /// Lets a destructor allocate and free. Under a report, a node's lock may still be held.
    fn mark_for_destructor(&self) -> Marked<'_, Self::Platform> {
        Marked::new(self, if Self::CALLBACKS { INSIDE } else { 0 }, DESTRUCTING)
    }

    /// Whether a public call comes from a hook inside a critical section.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn is_inside(&self) -> bool {
        (Self::CALLBACKS || !Self::TINY) && self.cpu_state().marks.has(self.platform(), INSIDE)
    }

    /// The same, at no cost without callbacks. The one hook then is the report, which leaves only
    /// debug caches locked, and they ask for themselves.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn refuses_call(&self) -> bool {
        Self::CALLBACKS && self.is_inside()
    }

    /// Stops a call that has no way to fail, and needs a lock that its own CPU may hold.
    #[track_caller]
    fn assert_outside(&self) {
        assert!(!self.is_inside(), "a hook looked into its heap from inside a critical section");
    }

    /// Whether the caller is a destructor, or a hook inside a critical section.
    fn is_reentered(&self) -> bool {
        self.cpu_state().marks.has(self.platform(), INSIDE | DESTRUCTING)
    }

    /// Whether the caller may wait for other CPUs, as far as anyone can tell.
    fn may_wait(&self) -> bool {
        self.platform().context() != Context::Atomic && !self.is_reentered()
    }
}
