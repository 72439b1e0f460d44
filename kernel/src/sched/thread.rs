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
use super::{SwitchReason, current, queue, switch_out};
use crate::memory::Stack;

const STACK_BYTES: usize = 64 << 10;
const FIRST_STACK_BYTES: usize = 256 << 10;

/// Where a thread may run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Affinity {
    /// Only on this CPU.
    Pinned(Cpu),
    /// On any CPU. The tick does not migrate it.
    Any,
    /// On any CPU. The tick migrates it often, to test the heap under migration.
    Roaming,
}

pub(super) struct Thread {
    pub context: Context,
    pub affinity: Cell<Affinity>,
    /// Why it last gave up its CPU.
    pub switch_reason: Cell<SwitchReason>,
    pub stack: Stack,
    pub parent: Option<&'static Thread>,
    /// The number of its children that have not exited, plus one until it has switched out to join
    /// them.
    join_count: AtomicUsize,
    body: Box<dyn Fn() + Sync>,
}

// SAFETY: the cells are used only by the CPU that holds the thread, and a run queue's lock or
// `join_count` orders one holder before the next.
unsafe impl Sync for Thread {}

impl Thread {
    fn new(affinity: Affinity, parent: Option<&'static Self>, body: Box<dyn Fn() + Sync>) -> Self {
        let stack = Stack::new(if parent.is_some() { STACK_BYTES } else { FIRST_STACK_BYTES });
        Self {
            // SAFETY: the stack is new, and ends on a page boundary.
            context: unsafe { Context::new(stack.top(), begin) },
            affinity: Cell::new(affinity),
            switch_reason: Cell::new(SwitchReason::Yield),
            stack,
            parent,
            join_count: AtomicUsize::new(0),
            body,
        }
    }

    /// The thread that all others descend from.
    pub fn first(body: fn() -> !) -> &'static Self {
        Box::leak(Box::new(Self::new(Affinity::Any, None, Box::new(move || body()))))
    }

    /// Decrements `join_count`. True means that it reached zero, so the thread can run again.
    pub fn count_down(&self) -> bool {
        self.join_count.fetch_sub(1, AcqRel) == 1
    }
}

extern "C" fn begin() -> ! {
    let thread = current().expect("a thread is current while it runs");
    interrupts::enable();
    (thread.body)();
    switch_out(SwitchReason::Exit);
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
    parent.join_count.swap(children.len() + 1, AcqRel);
    for (child, cpu) in children.iter().zip(Cpu::all().cycle()) {
        // SAFETY: `children` outlives the join below, and the scheduler does not use a child after
        // it has counted its exit.
        queue::push(cpu, unsafe { &*core::ptr::from_ref(child) });
    }
    switch_out(SwitchReason::Join);
}
