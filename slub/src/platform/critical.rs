//! Critical sections, and what a callback may do inside one.
//!
//! The heap takes every lock, and changes a CPU's data, only with interrupts masked. So wherever
//! interrupts are on, another task could run any call of the heap, and a callback may do so too.
//!
//! Inside a critical section it may not: a lock may be held, or a list half changed. Each CPU has a
//! mark that says so, which the public calls look at before they start.
//!
//! | mark | set | a call of the heap then |
//! |---|---|---|
//! | `INSIDE` | by each critical section of a heap with callbacks; in any heap, around a report | is refused: see [`Hooks`](crate::Hooks) |
//! | `DESTRUCTING` | around a destructor, which runs with the CPU's lists in order | works, but does not reclaim or wait |
//!
//! Until the heap has started there is no per-CPU data, so one CPU at a time has a shared mark.

#![forbid(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;

use portable_atomic::AtomicU8;

use super::{Env, IrqGuard, PerCpu, Platform};
use crate::sync::{Link, Word};

pub(super) const INSIDE: u8 = 1;
pub(super) const DESTRUCTING: u8 = 2;

/// A CPU's mark. It means something only to a reader on that CPU with interrupts masked.
pub(crate) type Mark = AtomicU8;

pub(crate) struct Marks {
    /// Absent until the heap has started.
    per_cpu: Link<PerCpu<Mark>>,
    /// One more than the number of the CPU that has `shared`, or zero.
    holder: Word,
    shared: Mark,
}

impl Marks {
    pub const fn new() -> Self {
        Self { per_cpu: Link::none(), holder: Word::new(0), shared: Mark::new(0) }
    }

    /// Gives each CPU a mark of its own. The caller's critical section must call no hook after this.
    pub fn publish(&self, marks: PerCpu<Mark>) {
        self.per_cpu.set(Some(marks));
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn own(&self, platform: &impl Platform) -> Option<&Mark> {
        Some(self.per_cpu.get_without_step()?.current(platform))
    }

    #[cfg_attr(not(slub_compact), inline(always))]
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
    #[cfg_attr(not(slub_compact), inline(always))]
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

    #[cfg_attr(not(slub_compact), inline(always))]
    pub(super) fn change(
        &self,
        irq: &IrqGuard<'_, impl Platform>,
        clear: u8,
        set: u8,
    ) -> Restore<'_> {
        let (mark, holder) = match self.own(irq.platform()) {
            Some(mark) => (mark, None),
            None => self.take_shared(irq),
        };
        let old = mark.load(Relaxed);
        mark.store(old & !clear | set, Relaxed);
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
pub(super) struct Restore<'a> {
    mark: &'a Mark,
    old: u8,
    holder: Option<&'a Word>,
}

impl Drop for Restore<'_> {
    #[cfg_attr(not(slub_compact), inline(always))]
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
    _irq: IrqGuard<'a, P>,
}

impl<'a, P: Platform> Marked<'a, P> {
    pub(super) fn new(env: &'a impl Env<Platform = P>, clear: u8, set: u8) -> Self {
        let irq = env.mask();
        Self { _mark: env.cpu_state().marks.change(&irq, clear, set), _irq: irq }
    }
}
