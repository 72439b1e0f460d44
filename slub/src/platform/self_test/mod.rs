//! Tries a [`Platform`] against its contracts, before a heap has to rely on them.
//!
//! Nothing here takes a lock, because a lock is only as good as the masking that is on trial.

#![forbid(unsafe_code)]

mod alone;
mod breach;

use core::fmt;
use core::ptr;

pub use breach::Breach;
use breach::{FirstBreach, require};

use super::per_cpu::{PerCpuEntry, TestPairs};
use super::{IrqGuard, LocalLock};
use crate::sync::{Pair, Word};
use crate::{CpuId, PairValue, Platform};

/// How often one run masks interrupts and swaps.
const ROUNDS: usize = 256;
/// How many turns of `relax` a remote call lasts, so that a caller who does not wait is seen.
const LINGER: usize = 64;

/// What the code on a CPU is in the middle of.
const OUTSIDE: usize = 0;
const MASKED: usize = 1;
const MASKED_AFTER_NESTING: usize = 2;

/// A test at work on a platform.
struct Probe<'a, P> {
    platform: &'a P,
    /// A pair's tag counts the swaps that took effect, in steps that keep the CPUs' tags apart.
    pairs: TestPairs<'a, P>,
    slots: &'a [PerCpuEntry<Progress>],
}

struct Progress {
    /// The swaps that were reported to have taken effect.
    wins: Word,
    phase: Word,
    /// Not zero while a probe holds the local lock.
    is_locked: Word,
}

/// How much a [`SelfTest`] has seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Coverage {
    /// The CPUs that this run reached. The others count as offline.
    pub cpus: usize,
    /// How often [`SelfTest::interrupt`] has probed so far.
    pub interrupts: usize,
}

/// A porter's test of a [`Platform`] with up to `CPUS` CPUs. It takes 4 KiB for each, and no heap.
///
/// [`run`](Self::run) checks all that one task can. Only something that breaks in can show that
/// masking and the fast path's swap keep it out. So also call [`interrupt`](Self::interrupt) from
/// the timer's handler, or `run` from several tasks at once.
///
/// Grace periods, `more_memory_for` and `alloc_oversize` are not tried.
///
/// ```
/// use slub::{OneCpu, SelfTest};
///
/// static TEST: SelfTest<1> = SelfTest::new();
///
/// match TEST.run(&OneCpu::<12>) {
///     Ok(coverage) => assert_eq!(coverage.cpus, 1),
///     Err(breach) => panic!("the platform is broken: {breach}"),
/// }
/// ```
pub struct SelfTest<const CPUS: usize> {
    slots: [PerCpuEntry<Progress>; CPUS],
    /// Not zero once a test has found that every CPU's base leads to its slot.
    armed: Word,
    interrupts: Word,
    breach: FirstBreach,
}

impl<const CPUS: usize> SelfTest<CPUS> {
    /// A test that has seen nothing. It serves one platform.
    pub const fn new() -> Self {
        let slots = [const {
            let rest =
                Progress { wins: Word::new(0), phase: Word::new(OUTSIDE), is_locked: Word::new(0) };
            PerCpuEntry { pair: Pair::new(0), rest }
        }; CPUS];
        Self { slots, armed: Word::new(0), interrupts: Word::new(0), breach: FirstBreach::new() }
    }

    /// Names the first contract that `platform` was seen to break. Call it from a task, with
    /// interrupts on, once the other CPUs have started. It can be called again and again.
    pub fn run<P: Platform>(&self, platform: &P) -> Result<Coverage, Breach> {
        alone::check(platform)?;
        let probe = Probe::new(platform, &self.slots)?;
        let base = IrqGuard::new(platform).base_origin();
        let mut cpus = 0;
        for cpu in CpuId::all(platform.cpus()) {
            let is_there = || {
                require(platform.cpu() == cpu, Breach::RunsThere)?;
                require(IrqGuard::new(platform).base_origin() == base, Breach::CpuBase)
            };
            cpus += usize::from(self.call(platform, cpu, is_there)?);
        }
        // Tests share the pairs of an area, so only the first of them starts the count.
        for cpu in CpuId::all(platform.cpus()) {
            probe.pairs.of_cpu(cpu).tag.compare_exchange(0, cpu.index());
        }
        self.armed.set(1);
        for cpu in CpuId::all(platform.cpus()) {
            self.call(platform, cpu, || self.probe(platform))?;
        }
        (0..ROUNDS).for_each(|_| self.breach.note(self.probe(platform)));
        self.breach.get().map(|()| Coverage { cpus, interrupts: self.interrupts.get() })
    }

    /// Breaks in on [`run`](Self::run), which reports what this finds. Call it from an interrupt
    /// handler, at any time.
    pub fn interrupt(&self, platform: &impl Platform) {
        if self.armed.get() != 0 {
            self.breach.note(self.probe(platform));
            self.interrupts.raise(1);
        }
    }

    fn probe(&self, platform: &impl Platform) -> Result<(), Breach> {
        if platform.interrupted_critical_section() {
            return Ok(());
        }
        Probe::new(platform, &self.slots)?.run()
    }

    /// Runs `check` on `cpu`, and says whether that CPU is online.
    fn call(
        &self,
        platform: &impl Platform,
        cpu: CpuId,
        check: impl Fn() -> Result<(), Breach> + Sync,
    ) -> Result<bool, Breach> {
        let (began, ended) = (Word::new(0), Word::new(0));
        let linger = || (0..LINGER).for_each(|_| platform.relax());
        let work = || {
            began.add(1);
            self.breach.note(check());
            linger();
            ended.add(1);
        };
        let was_here = platform.cpu() == cpu;
        platform.run_on(cpu, &work);
        let runs = ended.get();
        // Work that was left running borrows from this frame, which has to outlast it.
        linger();
        while began.get() != ended.get() {
            platform.relax();
        }
        self.breach.note(require(ended.get() == runs, Breach::Waits));
        self.breach.note(require(runs == 1 || runs == 0 && !was_here, Breach::RunsOnce));
        self.breach.get().map(|()| runs == 1)
    }
}

impl<'a, P: Platform> Probe<'a, P> {
    fn new(platform: &'a P, slots: &'a [PerCpuEntry<Progress>]) -> Result<Self, Breach> {
        let slots = slots.get(..platform.cpus()).ok_or(Breach::TestTooSmall)?;
        let pairs = TestPairs::new(platform, slots).ok_or(Breach::PerCpuArea)?;
        Ok(Self { platform, pairs, slots })
    }

    fn this_cpu(&self) -> Result<(&Pair, &Progress), Breach> {
        let cpu = self.platform.cpu();
        let slot = self.slots.get(cpu.index()).ok_or(Breach::CpuNumber)?;
        Ok((self.pairs.of_cpu(cpu), &slot.rest))
    }

    /// Masks interrupts and looks for intruders, then swaps with interrupts as they were.
    fn run(&self) -> Result<(), Breach> {
        self.try_masking()?;
        self.try_local_lock()?;
        let (pair, progress) = self.this_cpu()?;
        self.advance(pair, progress);
        let wins = progress.wins.get();
        let lead = pair.tag.get().wrapping_sub(wins.wrapping_mul(CpuId::LIMIT));
        require(lead as isize >= 0, Breach::SwapsAtomically)
    }

    fn try_masking(&self) -> Result<(), Breach> {
        let irq = IrqGuard::new(self.platform);
        let (cpu, (pair, progress)) = (irq.cpu(), self.this_cpu()?);
        match progress.phase.get() {
            OUTSIDE => progress.phase.set(MASKED),
            MASKED => return Err(Breach::Masks),
            _ => return Err(Breach::Nests),
        }
        self.platform.relax();
        progress.phase.set(MASKED_AFTER_NESTING);
        drop(IrqGuard::new(self.platform));
        self.platform.relax();
        let outcome =
            require(irq.cpu() == cpu, Breach::Stays).and_then(|()| self.try_swaps(pair, progress));
        progress.phase.set(OUTSIDE);
        outcome
    }

    /// With interrupts masked, the outcome of each swap is certain.
    fn try_swaps(&self, pair: &Pair, progress: &Progress) -> Result<(), Breach> {
        let (old, new) = (pair.get(), successor(pair.get()));
        let other_head = PairValue { head: old.head.wrapping_add(1), ..old };
        for wrong in [other_head, PairValue { tag: !old.tag, ..old }] {
            require(!self.pairs.swap(wrong, new) && pair.get() == old, Breach::Swaps)?;
        }
        require(self.advance(pair, progress) && pair.get() == new, Breach::Swaps)
    }

    /// Holds the local lock for a while, unless the caller has broken in on another probe that does.
    fn try_local_lock(&self) -> Result<(), Breach> {
        let Some(_lock) = LocalLock::try_new(self.platform) else { return Ok(()) };
        let (cpu, is_locked) = (self.platform.cpu(), &self.this_cpu()?.1.is_locked);
        require(is_locked.get() == 0, Breach::LocalLock)?;
        is_locked.set(1);
        // Not `relax`, in which a task may yield. Undoing a masking lets a pending interrupt in.
        drop(IrqGuard::new(self.platform));
        is_locked.set(0);
        require(self.platform.cpu() == cpu, Breach::LocalLock)
    }

    /// One attempt, as the fast path makes it.
    fn advance(&self, pair: &Pair, progress: &Progress) -> bool {
        let old = pair.get();
        let won = self.pairs.swap(old, successor(old));
        progress.wins.add(won.into());
        won
    }
}

/// The next value of a slot's pair. Both halves change.
fn successor(old: PairValue) -> PairValue {
    let tag = old.tag.wrapping_add(CpuId::LIMIT);
    PairValue { head: ptr::without_provenance_mut(!tag), tag }
}

impl<const CPUS: usize> Default for SelfTest<CPUS> {
    fn default() -> Self {
        Self::new()
    }
}

impl<const CPUS: usize> fmt::Debug for SelfTest<CPUS> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SelfTest").field("verdict", &self.breach.get()).finish_non_exhaustive()
    }
}
