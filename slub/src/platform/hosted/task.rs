//! Threads that borrow CPUs.
//!
//! A thread keeps its CPU until it ends, or another thread takes it: to flush it, or for want of a
//! free one. To the allocator that is a migration, which it must cope with anyway. Masking
//! interrupts only has to put that off, and does so with plain loads and stores:
//!
//! ```text
//! owner:  state = masked         taker:  gate = closed
//!         (no barrier)                   barrier on every thread of the process
//!         if gate is open, go on         if state is unmasked, take the CPU
//! ```
//!
//! Either the owner sees the closed gate, or the taker sees the mask. The taker pays for both sides'
//! barriers. Where the system cannot do that, the gate is never quite open, and owners pay their own.
//! If it ceases to, the taker that finds out closes every gate, and outwaits the owners' stores.
//!
//! This file and `pool.rs` reach the system only through `primitives`, so the model checker can
//! compile them with its own.

#![allow(unsafe_code)]

use core::cell::Cell;
use core::mem::ManuallyDrop;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::compiler_fence;

use super::pool::{
    GUEST, MASKED, NO_RECORD, OPEN, OPEN_AFTER_FENCE, Pool, Record, Search, UNMASKED,
};
use super::primitives::{self, Guard, PER_CPU_STRIDE, back_off, cold_path, fence, pause};

// Placeholders, which spare `mask` a test for null. Nothing writes to them.
static WITHOUT_RECORD: Record = Record::new(NO_RECORD);
static AS_GUEST: Record = Record::new(GUEST);
/// What a guest's nested maskings unmask. Nothing reads it.
static DISCARDED: Record = Record::new(UNMASKED);

/// What [`Hosted`](crate::Hosted) remembers while interrupts are masked.
// The record to unmask. There is none for an owner's nested masking, or a guest's outermost.
#[derive(Clone, Copy, Debug)]
pub struct Masking(Option<&'static Record>);

/// One thread's side of the lending. It has no destructor, so it lasts as long as its thread.
pub(super) struct Task {
    /// Always from a `&'static Record`, which Rust 1.85 does not allow in a constant.
    record: Cell<*const Record>,
    /// The base of the CPU that it has, or last had.
    base: Cell<usize>,
    /// The thread is ending, and has no later chance to give a CPU back.
    ending: Cell<bool>,
    /// The pool's lock, while this thread forks.
    held: Cell<Option<ManuallyDrop<Guard<'static, Pool>>>>,
}

impl Task {
    pub const fn new() -> Self {
        Self {
            record: Cell::new(&raw const WITHOUT_RECORD),
            base: Cell::new(0),
            ending: Cell::new(false),
            held: Cell::new(None),
        }
    }

    #[inline(always)]
    pub fn base(&self) -> usize {
        self.base.get()
    }

    fn cpu(&self) -> usize {
        self.base() / PER_CPU_STRIDE
    }

    #[inline(always)]
    fn record(&self) -> &'static Record {
        // SAFETY: it was made from such a reference.
        unsafe { &*self.record.get() }
    }

    #[inline(always)]
    fn state(&self) -> u32 {
        primitives::load_own(&self.record().state)
    }

    #[inline(always)]
    pub fn is_masked(&self) -> bool {
        matches!(self.state(), MASKED | GUEST)
    }

    fn own_record(&self) -> Option<&'static Record> {
        matches!(self.state(), UNMASKED | MASKED).then(|| self.record())
    }

    #[inline(always)]
    pub fn mask(&self) -> Masking {
        self.try_mask().unwrap_or_else(|| match self.state() {
            MASKED => Masking(None),
            _ => self.mask_without_cpu(),
        })
    }

    /// Masks, if the thread is unmasked and still has its CPU. It calls no function.
    #[inline(always)]
    pub fn try_mask(&self) -> Option<Masking> {
        let record = self.record();
        if self.state() != UNMASKED {
            cold_path();
            return None;
        }
        record.state.store(MASKED, Relaxed);
        compiler_fence(SeqCst);
        if record.gate.load(Acquire) != OPEN {
            cold_path();
            fence(SeqCst);
            if record.gate.load(Acquire) != OPEN_AFTER_FENCE {
                // Whoever closed the gate may be waiting for this.
                record.state.store(UNMASKED, Release);
                return None;
            }
        }
        Some(Masking(Some(record)))
    }

    #[cold]
    fn mask_without_cpu(&self) -> Masking {
        let state = self.state();
        if state == GUEST {
            return Masking(Some(&DISCARDED));
        }
        let masking = self.borrow_cpu();
        if state == NO_RECORD && masking.0.is_some() {
            primitives::notify_at_exit();
        }
        masking
    }

    /// Finds a CPU and masks on it: as its owner if the thread can have a record, else as a guest.
    fn borrow_cpu(&self) -> Masking {
        primitives::before_borrowing();
        let (mut record, mut search) = (self.own_record(), Search::preferring(self.cpu()));
        let cpu = self.retry(|pool| {
            match record {
                Some(record) => pool.release(self.cpu(), record),
                None if self.ending.get() => {}
                None => record = pool.new_record(),
            }
            pool.lend(&mut search, record)
        });
        self.base.set(cpu * PER_CPU_STRIDE);
        self.record.set(record.unwrap_or(&AS_GUEST));
        Masking(record)
    }

    #[inline(always)]
    pub fn restore(&self, Masking(record): Masking) {
        if let Some(record) = record {
            record.state.store(UNMASKED, Release);
        } else {
            cold_path();
            if self.state() == GUEST {
                self.leave();
            }
        }
    }

    /// Ends a stay as a guest.
    #[cold]
    fn leave(&self) {
        self.with_pool(|pool| pool.release_guest(self.cpu()));
        self.record.set(&WITHOUT_RECORD);
    }

    /// Runs `work` on `cpu`, masked. Both this task and that CPU's owner can then go back to theirs.
    pub fn visit(&self, cpu: usize, work: &dyn Fn()) {
        struct GoBack<'a>(&'a Task, *const Record, usize);
        impl Drop for GoBack<'_> {
            fn drop(&mut self) {
                self.0.leave();
                self.0.record.set(self.1);
                self.0.base.set(self.2);
            }
        }
        assert!(!self.is_masked(), "a call on another CPU needs interrupts on");
        assert!(cpu < primitives::cpus(), "there is no CPU {cpu}");
        primitives::before_borrowing();
        let mut search = Search::exactly(cpu);
        self.retry(|pool| {
            // A thread needs no barrier to take a CPU from itself.
            if let Some(record) = self.own_record() {
                pool.release(cpu, record);
            }
            pool.lend(&mut search, None)
        });
        let _go_back =
            GoBack(self, self.record.replace(&AS_GUEST), self.base.replace(cpu * PER_CPU_STRIDE));
        work();
    }

    /// Gives back the CPU and the record of a thread that is ending. It may still mask afterwards.
    pub fn end(&self) {
        self.ending.set(true);
        let Some(record) = self.own_record() else { return };
        let was_masked = self.is_masked();
        record.state.store(UNMASKED, Release);
        self.record.set(&WITHOUT_RECORD);
        self.with_pool(|pool| {
            pool.release(self.cpu(), record);
            // A masking that is still out could write to the record.
            if !was_masked {
                pool.recycle(record);
            }
        });
    }

    /// Waits until no other thread is masked, keeps it so, and says whether that came about.
    ///
    /// A caller that is masked may hold a lock that another masked thread waits for. So it alone
    /// goes ahead regardless, after `patience` pauses. It can still borrow CPUs afterwards, for the
    /// sake of other fork handlers.
    pub fn before_fork(&self, patience: u32) -> bool {
        let mine = self.is_masked().then(|| self.cpu());
        self.with_pool(Pool::begin_freeze);
        let mut turns = 0;
        loop {
            let mut pool = self.lock_pool();
            let quiet = pool.is_quiet(mine);
            if quiet || mine.is_some() && turns >= patience {
                pool.freeze();
                self.held.set(Some(ManuallyDrop::new(pool)));
                return quiet;
            }
            drop(pool);
            pause(turns);
            turns = turns.saturating_add(1);
        }
    }

    pub fn is_forking(&self) -> bool {
        let held = self.held.take();
        let forking = held.is_some();
        self.held.set(held);
        forking
    }

    pub fn after_fork_in_parent(&self) {
        if let Some(pool) = self.held.take() {
            ManuallyDrop::into_inner(pool).thaw();
        }
    }

    pub fn after_fork_in_child(&self) {
        self.with_pool(|pool| pool.forget_others(self.is_masked().then(|| self.cpu())));
        self.after_fork_in_parent();
    }

    fn lock_pool(&self) -> Guard<'static, Pool> {
        let mut turns = 0;
        loop {
            if let Some(pool) = primitives::pool().try_lock() {
                return pool;
            }
            back_off(turns);
            turns = turns.saturating_add(1);
        }
    }

    fn with_pool<R>(&self, body: impl FnOnce(&mut Pool) -> R) -> R {
        let Some(mut pool) = self.held.take() else { return body(&mut self.lock_pool()) };
        let result = body(&mut pool);
        self.held.set(Some(pool));
        result
    }

    /// Repeats `attempt` until it succeeds, and leaves the pool to other threads in between.
    fn retry<R>(&self, mut attempt: impl FnMut(&mut Pool) -> Option<R>) -> R {
        let mut turns = 0;
        loop {
            if let Some(result) = self.with_pool(&mut attempt) {
                return result;
            }
            // Backing off lets a thread that is about to give a CPU back get at the lock.
            pause(turns);
            turns = turns.saturating_add(1);
        }
    }
}
