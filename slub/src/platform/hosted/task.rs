//! Threads that borrow CPUs.
//!
//! A thread keeps its CPU until it ends, or another thread takes it: to flush it, or for want of a
//! free one. To the allocator that is a migration, which it must cope with anyway. Masking
//! interrupts only has to put that off, and does so with plain loads and stores:
//!
//! ```text
//! owner:  masked = true          taker:  gate = closed
//!         (no barrier)                   barrier on every thread of the process
//!         if gate is open, go on         wait until masked is false
//! ```
//!
//! Either the owner sees the closed gate, or the taker sees the mask. The taker pays for both sides'
//! barriers. Where the system cannot do that, the gate is never quite open, and owners pay their own.

use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU8, compiler_fence, fence};
use std::sync::OnceLock;

use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::{barrier, relax};
use crate::{CpuId, PER_CPU_STRIDE};

const OPEN: u8 = 0;
const OPEN_AFTER_FENCE: u8 = 1;
const CLOSED: u8 = 2;

/// Enough CPUs that threads seldom have to take one from another.
#[inline]
pub(super) fn cpus() -> usize {
    static CPUS: OnceLock<usize> = OnceLock::new();
    *CPUS.get_or_init(|| (2 * barrier::cores()).clamp(8, CpuId::LIMIT))
}

/// What [`Hosted`](crate::Hosted) remembers while interrupts are masked.
#[derive(Clone, Copy, Debug)]
pub struct Masking(Undo);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Undo {
    Unmask,
    Nothing,
    /// The thread is ending, and has no later chance to give its CPU back.
    UnmaskAndLeave,
}

pub(super) struct Task {
    masked: AtomicBool,
    gate: AtomicU8,
    /// The base of the CPU that it has, or last had.
    base: Cell<usize>,
}

std::thread_local! {
    static TASK: Task = const { Task { masked: AtomicBool::new(false), gate: AtomicU8::new(CLOSED), base: Cell::new(0) } };
    static LEAVE_AT_EXIT: LeaveAtExit = const { LeaveAtExit };
}

struct LeaveAtExit;

impl Drop for LeaveAtExit {
    fn drop(&mut self) {
        Task::with(Task::leave);
    }
}

struct Pool {
    owners: [Option<NonNull<Task>>; CpuId::LIMIT],
    /// Victims go in turn, so the next is likely to be a thread that is asleep.
    next_victim: usize,
}

// SAFETY: other threads touch only a task's atomics, and a task leaves the pool before it ends.
unsafe impl Send for Pool {}

impl Pool {
    fn lock() -> SpinMutexGuard<'static, Self> {
        static POOL: SpinMutex<Pool> = SpinMutex::new(Pool { owners: [None; _], next_victim: 0 });
        loop {
            match POOL.try_lock() {
                Some(pool) => return pool,
                None => relax(),
            }
        }
    }

    /// The CPU that a task had if that is free, or else any free one, or else a victim's.
    fn choose(&mut self, last: usize) -> usize {
        [last].into_iter().chain(0..cpus()).find(|&cpu| self.owners[cpu].is_none()).unwrap_or_else(
            || {
                self.next_victim = (self.next_victim + 1) % cpus();
                self.next_victim
            },
        )
    }

    /// Gives `cpu` to `task`, masked, once its owner is out of the way.
    fn assign(&mut self, cpu: usize, task: &Task) {
        if let Some(owner) = self.owners[cpu].replace(task.into()) {
            // SAFETY: the owner cannot end while we hold the pool.
            let (gate, masked) = unsafe { (&(*owner.as_ptr()).gate, &(*owner.as_ptr()).masked) };
            gate.store(CLOSED, Relaxed);
            barrier::on_every_thread();
            while masked.load(Acquire) {
                relax();
            }
        }
        task.base.set(cpu * PER_CPU_STRIDE);
        task.masked.store(true, Relaxed);
        task.gate.store(if barrier::is_available() { OPEN } else { OPEN_AFTER_FENCE }, Relaxed);
    }

    fn remove(&mut self, task: &Task) {
        self.owners[task.base() / PER_CPU_STRIDE].take_if(|owner| *owner == task.into());
        task.gate.store(CLOSED, Relaxed);
    }
}

impl Task {
    #[inline(always)]
    pub fn with<R>(body: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: the task has no destructor, so it lasts as long as its thread.
        body(unsafe { &*TASK.with(core::ptr::from_ref) })
    }

    #[inline(always)]
    pub fn base(&self) -> usize {
        self.base.get()
    }

    #[inline(always)]
    pub fn is_masked(&self) -> bool {
        self.masked.load(Relaxed)
    }

    #[inline(always)]
    pub fn mask(&self) -> Masking {
        if self.is_masked() {
            return Masking(Undo::Nothing);
        }
        self.masked.store(true, Relaxed);
        compiler_fence(SeqCst);
        Masking(if self.gate.load(Acquire) == OPEN { Undo::Unmask } else { self.find_cpu() })
    }

    #[cold]
    #[inline(never)]
    fn find_cpu(&self) -> Undo {
        fence(SeqCst);
        if self.gate.load(Acquire) == OPEN_AFTER_FENCE {
            return Undo::Unmask;
        }
        // Whoever closed the gate may be holding the pool, and waiting for this.
        self.masked.store(false, Release);
        let can_stay = LEAVE_AT_EXIT.try_with(|_| ()).is_ok();
        let mut pool = Pool::lock();
        let cpu = pool.choose(self.base() / PER_CPU_STRIDE);
        pool.assign(cpu, self);
        if can_stay { Undo::Unmask } else { Undo::UnmaskAndLeave }
    }

    #[inline(always)]
    pub fn restore(&self, Masking(undo): Masking) {
        match undo {
            Undo::Unmask => self.masked.store(false, Release),
            Undo::Nothing => {}
            Undo::UnmaskAndLeave => self.leave(),
        }
    }

    #[cold]
    #[inline(never)]
    fn leave(&self) {
        self.masked.store(false, Release);
        Pool::lock().remove(self);
    }

    /// Runs `work` on `cpu`, masked. Both this task and that CPU's owner can then go back to theirs.
    pub fn visit(&self, cpu: CpuId, work: &dyn Fn()) {
        struct GoBack<'a>(&'a Task, usize);
        impl Drop for GoBack<'_> {
            fn drop(&mut self) {
                self.0.leave();
                self.0.base.set(self.1);
            }
        }
        assert!(!self.is_masked(), "a call on another CPU needs interrupts on");
        assert!(cpu.index() < cpus(), "there is no CPU {cpu}");
        let _go_back = GoBack(self, self.base());
        let mut pool = Pool::lock();
        pool.remove(self);
        pool.assign(cpu.index(), self);
        drop(pool);
        work();
    }
}
