//! Kernel threads, round robin on each CPU.
//!
//! A thread never switches straight to another. It pauses into its CPU's [`run`] loop, which is then
//! off the thread's stack, and so can hand the thread to another CPU at once.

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
enum Pause {
    Yield,
    MoveTo(Cpu),
    /// It waits for its children.
    Join,
    Exit,
}

struct Scheduler {
    /// Where [`run`] has stopped while a thread runs.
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
        // SAFETY: a queued thread is new or paused, and taking it from the queue made it ours.
        unsafe { scheduler.context.switch_to(&thread.context) };
        scheduler.running.set(None);
        put_away(thread);
    }
}

/// Does what a thread has paused for.
fn put_away(thread: &'static Thread) {
    let here = Cpu::current();
    let count_down = |waiter: &'static Thread| {
        if waiter.count_down() {
            queue::push(here, waiter);
        }
    };
    match thread.pause.get() {
        Pause::Yield => queue::push(here, thread),
        Pause::MoveTo(cpu) => queue::push(cpu, thread),
        Pause::Join => count_down(thread),
        Pause::Exit => count_down(thread.parent.expect("the first thread never ends")),
    }
}

/// The thread that this code runs in, or that its interrupt came to.
fn current() -> Option<&'static Thread> {
    without_interrupts(|| SCHEDULERS[Cpu::current_or_boot()].running.get())
}

/// Where the running thread's control block is, which tells it from every other.
pub fn current_address() -> Option<core::num::NonZero<usize>> {
    current().map(|thread| core::ptr::NonNull::from(thread).addr())
}

fn pause(why: Pause) {
    without_interrupts(|| {
        let scheduler = SCHEDULERS.local();
        let thread = scheduler.running.get().expect("only a thread can pause");
        thread.pause.set(why);
        // SAFETY: this CPU's loop saved its context when it resumed this thread.
        unsafe { thread.context.switch_to(&scheduler.context) };
    });
}

/// Whether the caller may wait for others. Only threads run with interrupts on.
#[inline]
pub fn may_block() -> bool {
    interrupts::are_enabled()
}

/// One turn of a waiting loop. It lets this CPU's other threads run, if the caller may block.
pub fn relax() {
    if may_block() && queue::has_waiters() {
        pause(Pause::Yield);
    }
    smp::relax();
}

/// Takes the calling thread to `cpu`, and keeps it there while it runs `work`.
pub fn pinned_to<R>(cpu: Cpu, work: impl FnOnce() -> R) -> R {
    let usual = set_affinity(Affinity::Pinned(cpu));
    let result = work();
    set_affinity(usual);
    result
}

/// Sends the threads of `cpu` elsewhere, has it run `last_words` with interrupts masked, and leaves
/// it halted while `work` runs. It still answers calls. No thread may be pinned to it.
pub fn while_offline(cpu: Cpu, last_words: impl FnOnce(), work: impl FnOnce()) {
    assert!(cpu != Cpu::BOOT, "the boot CPU stays online, so that threads have somewhere to go");
    without_interrupts(|| {
        pinned_to(cpu, || {
            queue::set_open(cpu, false);
            // Each of the others runs once more, and then finds the queue closed.
            while queue::has_waiters() {
                pause(Pause::Yield);
            }
            last_words();
        });
        pause(Pause::Yield);
    });
    work();
    queue::set_open(cpu, true);
}

/// Returns the affinity that it replaces.
fn set_affinity(affinity: Affinity) -> Affinity {
    without_interrupts(|| {
        let earlier = current().expect("only a thread can move").affinity.replace(affinity);
        if matches!(affinity, Affinity::Pinned(cpu) if cpu != Cpu::current()) {
            pause(Pause::Yield);
        }
        earlier
    })
}

/// Whether `address` is in the unmapped page below the running thread's stack.
pub fn is_stack_guard(address: usize) -> bool {
    current().is_some_and(|thread| thread.stack.guard().contains(&address))
}
