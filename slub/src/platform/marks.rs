//! What a CPU is in the middle of, where that limits what its calls of the heap may do.
//!
//! A mark is set with interrupts masked, so the CPU stands for the task that set it.
//!
//! | mark | set | meanwhile |
//! |---|---|---|
//! | `STARTING` | under the lock that starts a heap with callbacks | no hook is called |
//! | `AWAITED` | around a [batch](super::Batches) or a destructor | a call works, but does not reclaim or wait, since it might wait for itself |
//!
//! Until the heap has started there is no per-CPU data, so one CPU at a time has a shared mark. So it
//! always is with a frugal page source.

#![forbid(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;

use portable_atomic::AtomicU8;

use super::{Env, IrqGuard, PerCpu, Platform};
use crate::sync::{HalfWord, Link, Word};

pub(super) const STARTING: u8 = 1;
pub(super) const AWAITED: u8 = 2;

/// A CPU's mark. It means something only to a reader on that CPU with interrupts masked.
pub(crate) type Mark = AtomicU8;

pub(crate) struct Marks {
    /// Absent until the heap has started.
    per_cpu: Link<PerCpu<Mark>>,
    /// One more than the number of the CPU that has `shared`, or zero.
    holder: Word,
    shared: Mark,
    /// The pages that were taken under `STARTING`, and that the hooks have not been told of.
    pub untold_pages: HalfWord,
}

impl Marks {
    pub const fn new() -> Self {
        Self {
            per_cpu: Link::none(),
            holder: Word::new(0),
            shared: Mark::new(0),
            untold_pages: HalfWord::new(0),
        }
    }

    /// Gives each CPU a mark of its own. The caller's critical section must call no hook after this.
    pub fn publish(&self, marks: PerCpu<Mark>) {
        self.per_cpu.set(Some(marks));
    }

    fn own(&self, platform: &impl Platform) -> Option<&Mark> {
        Some(self.per_cpu.get_without_step()?.current(platform))
    }

    fn get(&self, platform: &impl Platform) -> u8 {
        self.own(platform).map_or_else(|| self.get_shared(platform), |mark| mark.load(Relaxed))
    }

    #[cold]
    fn get_shared(&self, platform: &impl Platform) -> u8 {
        let holder = self.holder.get();
        if holder != 0 && holder == platform.cpu().index() + 1 {
            self.shared.load(Relaxed)
        } else {
            0
        }
    }

    /// Whether the caller's CPU has any of `bits`.
    pub(super) fn has(&self, platform: &impl Platform, bits: u8) -> bool {
        // With interrupts on, the first look may have been at a CPU that the caller has since left.
        self.get(platform) & bits != 0 && self.has_for_certain(platform, bits)
    }

    #[cold]
    #[inline(never)]
    fn has_for_certain(&self, platform: &impl Platform, bits: u8) -> bool {
        let _irq = IrqGuard::new(platform);
        self.get(platform) & bits != 0
    }

    fn add(&self, irq: &IrqGuard<'_, impl Platform>, bits: u8) -> Restore<'_> {
        let (mark, holder) = match self.own(irq.platform()) {
            Some(mark) => (mark, None),
            None => self.take_shared(irq),
        };
        let old = mark.load(Relaxed);
        mark.store(old | bits, Relaxed);
        Restore { mark, old, holder }
    }

    /// The mark to use, and the word to clear afterwards if this call has taken the shared one.
    #[cold]
    fn take_shared(&self, irq: &IrqGuard<'_, impl Platform>) -> (&Mark, Option<&Word>) {
        let (platform, me) = (irq.platform(), irq.cpu().index() + 1);
        if self.holder.get() == me {
            return (&self.shared, None);
        }
        while !self.holder.compare_exchange(0, me) {
            platform.relax();
        }
        // The last holder may have started the heap.
        (self.own(platform).unwrap_or(&self.shared), Some(&self.holder))
    }
}

/// Puts a mark back as it was.
struct Restore<'a> {
    mark: &'a Mark,
    old: u8,
    holder: Option<&'a Word>,
}

impl Drop for Restore<'_> {
    #[inline]
    fn drop(&mut self) {
        self.mark.store(self.old, Relaxed);
        if let Some(holder) = self.holder {
            holder.set(0);
        }
    }
}

/// Masked interrupts, and a mark, which is dropped first.
pub(crate) struct Marked<'a, P: Platform> {
    _mark: Restore<'a>,
    pub irq: IrqGuard<'a, P>,
}

impl<'a, P: Platform> Marked<'a, P> {
    pub(super) fn new(env: &'a impl Env<Platform = P>, bits: u8) -> Self {
        let irq = env.mask();
        Self { _mark: env.cpu_state().marks.add(&irq, bits), irq }
    }
}
