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
//! | `INSIDE` | by each critical section of a heap with callbacks; in any heap, around a report | is refused: see [`Hooks`] |
//! | `DESTRUCTING` | around a destructor, which runs with the CPU's lists in order | works, but does not reclaim or wait |
//!
//! Until the heap has started there is no per-CPU data, so one CPU at a time has a shared mark.

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Deref;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use portable_atomic::{AtomicPtr, AtomicU8};

use crate::per_cpu::PerCpu;
use crate::platform::IrqGuard;
use crate::sync::{Handle, Word};
use crate::{Context, Heap, Hooks, Platform};

const INSIDE: u8 = 1;
const DESTRUCTING: u8 = 2;

/// A CPU's mark. It means something only to a reader on that CPU with interrupts masked.
pub(crate) type Mark = AtomicU8;

pub(crate) struct Marks {
    /// A `PerCpu<Mark>`, once the heap has started.
    per_cpu: AtomicPtr<u8>,
    /// One more than the number of the CPU that has `shared`, or zero.
    holder: Word,
    shared: Mark,
}

impl Marks {
    pub const fn new() -> Self {
        Self {
            per_cpu: AtomicPtr::new(ptr::null_mut()),
            holder: Word::new(0),
            shared: Mark::new(0),
        }
    }

    /// Gives each CPU a mark of its own. The caller's critical section must call no hook after this.
    pub fn publish(&self, marks: PerCpu<Mark>) {
        self.per_cpu.store(marks.into_raw().as_ptr(), Release);
    }

    #[inline(always)]
    fn own(&self, platform: &impl Platform) -> Option<&Mark> {
        let raw = ptr::NonNull::new(self.per_cpu.load(Acquire))?;
        // SAFETY: `publish` is the only source of a pointer that is not null.
        Some(unsafe { PerCpu::<Mark>::from_raw(raw) }.current(platform))
    }

    #[inline(always)]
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
    #[inline(always)]
    fn has(&self, platform: &impl Platform, bits: u8) -> bool {
        // With interrupts on, the first look may have been at a CPU that the caller has since left.
        self.get(platform) & bits != 0 && self.has_for_certain(platform, bits)
    }

    #[cold]
    #[inline(never)]
    fn has_for_certain(&self, platform: &impl Platform, bits: u8) -> bool {
        let _irq = IrqGuard::new(platform);
        self.get(platform) & bits != 0
    }

    #[inline(always)]
    fn change(&self, irq: &IrqGuard<'_, impl Platform>, clear: u8, set: u8) -> Restore<'_> {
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
struct Restore<'a> {
    mark: &'a Mark,
    old: u8,
    holder: Option<&'a Word>,
}

impl Drop for Restore<'_> {
    #[inline(always)]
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

/// Masked interrupts, and in a heap with callbacks the mark that tells them of it. Without
/// callbacks the mark is not even written, where an `Option` would cost each section a store.
pub(crate) struct CriticalSection<'a, P: Platform, H: Hooks> {
    mark: MaybeUninit<Restore<'a>>,
    irq: IrqGuard<'a, P>,
    hooks: PhantomData<&'a H>,
}

impl<P: Platform, H: Hooks> Drop for CriticalSection<'_, P, H> {
    #[inline(always)]
    fn drop(&mut self) {
        if H::CALLBACKS {
            // SAFETY: with callbacks, `enter_critical` has written it, and only this drops it.
            unsafe { self.mark.assume_init_drop() };
        }
    }
}

impl<'a, P: Platform, H: Hooks> Deref for CriticalSection<'a, P, H> {
    type Target = IrqGuard<'a, P>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.irq
    }
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// Masks interrupts, for a stretch that calls no hook.
    #[inline(always)]
    pub(crate) fn mask(&self) -> IrqGuard<'_, P> {
        IrqGuard::new(&self.platform)
    }

    /// Masks interrupts, for a stretch that may call hooks.
    #[inline(always)]
    pub(crate) fn enter_critical(&self) -> CriticalSection<'_, P, H> {
        let (irq, mut mark) = (self.mask(), MaybeUninit::uninit());
        if H::CALLBACKS {
            mark.write(self.marks.change(&irq, 0, INSIDE));
        }
        CriticalSection { mark, irq, hooks: PhantomData }
    }

    /// What a report needs in a heap whose critical sections are not marked.
    pub(crate) fn mark_for_report(&self) -> Option<Marked<'_, P>> {
        (!H::CALLBACKS).then(|| self.mark(0, INSIDE))
    }

    /// Lets a destructor allocate and free. Under a report, a node's lock may still be held.
    pub(crate) fn mark_for_destructor(&self) -> Marked<'_, P> {
        self.mark(if H::CALLBACKS { INSIDE } else { 0 }, DESTRUCTING)
    }

    fn mark(&self, clear: u8, set: u8) -> Marked<'_, P> {
        let irq = self.mask();
        Marked { _mark: self.marks.change(&irq, clear, set), _irq: irq }
    }

    /// Whether a public call comes from a hook inside a critical section.
    #[inline(always)]
    pub(crate) fn is_inside(&self) -> bool {
        self.marks.has(&self.platform, INSIDE)
    }

    /// The same, at no cost to a heap without callbacks. Its one hook is the report, which leaves
    /// only debug caches locked, and they ask for themselves.
    #[inline(always)]
    pub(crate) fn refuses_call(&self) -> bool {
        H::CALLBACKS && self.is_inside()
    }

    /// Stops a call that has no way to fail, and needs a lock that its own CPU may hold.
    #[track_caller]
    pub(crate) fn assert_outside(&self) {
        assert!(!self.is_inside(), "a hook looked into its heap from inside a critical section");
    }

    /// Whether the caller is a destructor, or a hook inside a critical section.
    pub(crate) fn is_reentered(&self) -> bool {
        self.marks.has(&self.platform, INSIDE | DESTRUCTING)
    }

    /// Whether the caller may wait for other CPUs, as far as anyone can tell.
    pub(crate) fn may_wait(&self) -> bool {
        self.platform.context() != Context::Atomic && !self.is_reentered()
    }
}
