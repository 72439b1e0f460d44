//! Kernel threads, round robin on each CPU.
//!
//! A thread never switches straight to another. It switches to its CPU's [`run`] loop, which has a
//! stack of its own, and so can queue the thread on another CPU at once.

mod context;
mod queue;
mod thread;
mod tick;

use core::cell::Cell;

use smp::interrupts::{self, without_interrupts};
use smp::{Cpu, PerCpu, per_cpu};

use self::context::Context;
use self::thread::Thread;
pub use self::thread::{Affinity, run_threads};
pub use self::tick::{migrations, tick, ticks, with_ticks};

/// Why a thread gives up its CPU.
#[derive(Clone, Copy)]
enum SwitchReason {
    Yield,
    MoveTo(Cpu),
    /// It waits for its children.
    Join,
    Exit,
}

struct Scheduler {
    /// The saved context of [`run`], while a thread runs.
    context: Context,
    running: Cell<Option<&'static Thread>>,
}

// SAFETY: each CPU uses only its own, and with interrupts masked.
unsafe impl Sync for Scheduler {}

static SCHEDULERS: PerCpu<Scheduler> =
    per_cpu!(Scheduler { context: Context::empty(), running: Cell::new(None) });

/// Makes `main` the first thread, and has this CPU join the others in [`run`].
pub fn start(main: fn() -> !) -> ! {
    queue::push(Cpu::current(), Thread::first(main));
    run()
}

/// Runs this CPU's threads for ever, and halts when there are none.
pub fn run() -> ! {
    let scheduler = SCHEDULERS.local();
    loop {
        interrupts::disable();
        let Some(thread) = queue::pop() else {
            smp::timer::disarm();
            interrupts::enable_and_hlt();
            continue;
        };
        scheduler.running.set(Some(thread));
        tick::start_slice();
        // SAFETY: a queued thread is new or switched out, and this CPU alone has dequeued it.
        unsafe { scheduler.context.switch_to(&thread.context) };
        scheduler.running.set(None);
        finish_switch(thread);
    }
}

/// Requeues a thread that has just switched out, or counts it towards a join.
fn finish_switch(thread: &'static Thread) {
    let here = Cpu::current();
    let count_down = |waiter: &'static Thread| {
        if waiter.count_down() {
            queue::push(here, waiter);
        }
    };
    match thread.switch_reason.get() {
        SwitchReason::Yield => queue::push(here, thread),
        SwitchReason::MoveTo(cpu) => queue::push(cpu, thread),
        SwitchReason::Join => count_down(thread),
        SwitchReason::Exit => count_down(thread.parent.expect("the first thread never ends")),
    }
}

/// The thread that this code runs in, or that the running handler interrupted.
fn current() -> Option<&'static Thread> {
    without_interrupts(|| SCHEDULERS[Cpu::current_or_boot()].running.get())
}

/// The address of the running thread's control block, which serves as its id.
pub fn current_address() -> Option<core::num::NonZero<usize>> {
    current().map(|thread| core::ptr::NonNull::from(thread).addr())
}

fn switch_out(why: SwitchReason) {
    without_interrupts(|| {
        let scheduler = SCHEDULERS.local();
        let thread = scheduler.running.get().expect("only a thread can switch out");
        thread.switch_reason.set(why);
        // SAFETY: this CPU's loop saved its context when it resumed this thread.
        unsafe { thread.context.switch_to(&scheduler.context) };
    });
}

/// Whether the caller may wait for others. Only threads run with interrupts on.
#[inline]
pub fn may_block() -> bool {
    interrupts::are_enabled()
}

/// One iteration of a spin loop. It lets this CPU's other threads run, if the caller may block.
pub fn relax() {
    if may_block() && queue::has_runnable() {
        switch_out(SwitchReason::Yield);
    }
    smp::relax();
}

/// Migrates the calling thread to `cpu`, and pins it there while it runs `work`.
pub fn pinned_to<R>(cpu: Cpu, work: impl FnOnce() -> R) -> R {
    let usual = set_affinity(Affinity::Pinned(cpu));
    let result = work();
    set_affinity(usual);
    result
}

/// Takes `cpu` offline while `work` runs: migrates its threads away, runs `teardown` on it with
/// interrupts masked, and leaves it idle. It still serves cross-CPU calls. No thread may be pinned
/// to it.
pub fn while_offline(cpu: Cpu, teardown: impl FnOnce(), work: impl FnOnce()) {
    assert!(cpu != Cpu::BOOT, "the boot CPU stays online, so that threads have somewhere to go");
    without_interrupts(|| {
        pinned_to(cpu, || {
            queue::set_online(cpu, false);
            // Each other thread runs here once more, and is then queued on an online CPU.
            while queue::has_runnable() {
                switch_out(SwitchReason::Yield);
            }
            teardown();
        });
        switch_out(SwitchReason::Yield);
    });
    work();
    queue::set_online(cpu, true);
}

/// Returns the affinity that it replaces.
fn set_affinity(affinity: Affinity) -> Affinity {
    without_interrupts(|| {
        let earlier = current().expect("only a thread can move").affinity.replace(affinity);
        if matches!(affinity, Affinity::Pinned(cpu) if cpu != Cpu::current()) {
            switch_out(SwitchReason::Yield);
        }
        earlier
    })
}

/// Whether `address` is in the guard page below the running thread's stack.
pub fn is_stack_guard(address: usize) -> bool {
    current().is_some_and(|thread| thread.stack.guard().contains(&address))
}
