//! Threads, which are started in groups and waited for as a group.
//!
//! The parent owns its children and waits for them all. So they can borrow from it, and the
//! scheduler never allocates or frees.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::cell::Cell;
use core::mem;
use core::sync::atomic::{AtomicUsize, Ordering::AcqRel};

use smp::Cpu;
use smp::interrupts;

use super::context::Context;
use super::{Pause, current, pause, queue};
use crate::memory::Stack;

const STACK_BYTES: usize = 64 << 10;
const FIRST_STACK_BYTES: usize = 256 << 10;

/// Where a thread may run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Affinity {
    /// Only there.
    Pinned(Cpu),
    /// Anywhere, and it is left where it is.
    Settled,
    /// Anywhere, and it is moved often, for no reason but to try the heap.
    Roaming,
}

pub(super) struct Thread {
    pub context: Context,
    pub affinity: Cell<Affinity>,
    /// Why it last gave up its CPU.
    pub pause: Cell<Pause>,
    pub stack: Stack,
    pub parent: Option<&'static Thread>,
    /// Its children that have not ended, and one more until it has paused to wait for them.
    awaited: AtomicUsize,
    body: Box<dyn Fn() + Sync>,
}

// SAFETY: the cells are used only by the CPU that holds the thread, and a run queue's lock or
// `awaited` orders one holder before the next.
unsafe impl Sync for Thread {}

impl Thread {
    fn new(affinity: Affinity, parent: Option<&'static Self>, body: Box<dyn Fn() + Sync>) -> Self {
        let stack = Stack::new(if parent.is_some() { STACK_BYTES } else { FIRST_STACK_BYTES });
        Self {
            // SAFETY: the stack is new, and ends on a page boundary.
            context: unsafe { Context::new(stack.top(), begin) },
            affinity: Cell::new(affinity),
            pause: Cell::new(Pause::Yield),
            stack,
            parent,
            awaited: AtomicUsize::new(0),
            body,
        }
    }

    /// The thread that all others descend from.
    pub fn first(body: fn() -> !) -> &'static Self {
        Box::leak(Box::new(Self::new(Affinity::Settled, None, Box::new(move || body()))))
    }

    /// Notes one of the things that this thread waits for. True means that it was the last.
    pub fn count_down(&self) -> bool {
        self.awaited.fetch_sub(1, AcqRel) == 1
    }
}

extern "C" fn begin() -> ! {
    let thread = current().expect("a thread is current while it runs");
    interrupts::enable();
    (thread.body)();
    pause(Pause::Exit);
    unreachable!("a thread was resumed after its end");
}

/// Runs `body(n)` in a new thread with the `n`th affinity, for each, and waits for them all.
pub fn run_threads(affinities: impl Iterator<Item = Affinity>, body: &(dyn Fn(usize) + Sync)) {
    let parent = current().expect("only a thread can wait");
    // SAFETY: only the children use `body`, and they end before this function does.
    let body: &'static (dyn Fn(usize) + Sync) = unsafe { mem::transmute(body) };
    let children: Vec<Thread> = (affinities.enumerate())
        .map(|(n, affinity)| Thread::new(affinity, Some(parent), Box::new(move || body(n))))
        .collect();
    parent.awaited.swap(children.len() + 1, AcqRel);
    for (child, cpu) in children.iter().zip(Cpu::all().cycle()) {
        // SAFETY: the scheduler has let go of a child by the time that it counts it as ended.
        queue::push(cpu, unsafe { &*core::ptr::from_ref(child) });
    }
    pause(Pause::Join);
}
