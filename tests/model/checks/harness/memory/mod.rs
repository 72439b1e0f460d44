//! Weak memory: C++20's release and acquire, over the arena.
//!
//! Each CPU has a vector [`clock`]. Each atomic location has a [`history`] of stores, of which a
//! load may read any that coherence allows. A [`log`] of accesses finds data races. [`model`] joins
//! the three, and this file connects it to the machine, from [`begin`] to [`end`].

mod clock;
mod history;
mod litmus;
mod log;
mod model;
mod snapshot;

use std::cell::{Cell, RefCell};

use portable_atomic::{Access, Operation, observe, set_observer};
use slub::CpuId;

use super::machine::machine;
pub use clock::Clock;
pub use model::Memory;

thread_local! {
    static MEMORY: RefCell<Option<Memory>> = const { RefCell::new(None) };
    /// Whether `MEMORY` has a value. This is cheaper to ask at every step.
    static WEAK: Cell<bool> = const { Cell::new(false) };
}

/// Calls `body` with the running actor's CPU, if memory is weak.
#[inline]
fn with<R>(body: impl FnOnce(&mut Memory, CpuId) -> R) -> Option<R> {
    if !WEAK.get() || std::thread::panicking() {
        return None;
    }
    MEMORY.with_borrow_mut(|memory| Some(body(memory.as_mut()?, machine().cpu())))
}

fn access(access: Access) -> Option<u128> {
    with(|memory, cpu| memory.access(cpu, access))?
}

/// Sends every access of one schedule through `memory`.
pub fn begin(memory: Memory) {
    MEMORY.set(Some(memory));
    WEAK.set(true);
    set_observer(Some(access));
}

/// Ends the schedule, if there is one. From here on, all that it did is visible to every CPU.
pub fn end() -> Option<Memory> {
    WEAK.set(false);
    set_observer(None);
    MEMORY.take()
}

/// A data race may be found where a panic cannot unwind, so it is reported at the next step.
#[inline]
pub fn assert_no_data_race() {
    if let Some(race) = with(|memory, _| memory.data_race()).flatten() {
        panic!("{race}");
    }
}

/// Notes a plain read of `value`. Unlike a write, it cannot be detected by comparing memory with
/// the snapshot.
pub fn note_read<T: ?Sized>(value: &T) {
    observe(value, Operation::Read);
}

/// Notes a plain write of `value`, which may have left its bytes as they were.
pub fn note_write<T: ?Sized>(value: &T) {
    observe(value, Operation::Write);
}

/// Attributes the plain writes so far to the running actor's CPU, before another actor runs.
#[inline]
pub fn find_plain_writes() {
    with(Memory::find_plain_writes);
}

/// What `cpu` passes on with a cross-CPU call, or with a task that leaves it.
pub fn release(cpu: CpuId) -> Clock {
    find_plain_writes();
    with(|memory, _| memory.release(cpu)).unwrap_or_default()
}

/// Orders all that `cpu` does from now on after a [`release`].
pub fn acquire(cpu: CpuId, released: Clock) {
    find_plain_writes();
    with(|memory, _| memory.acquire(cpu, released));
}

/// Whether this CPU has read a stale value since it last asked. If so, a spin loop may see a newer
/// value in its next iteration, though no other actor has taken a step.
pub fn take_staleness() -> bool {
    with(Memory::take_staleness).unwrap_or(false)
}

/// Prints how the current schedule departed from sequential consistency.
pub fn print_reorderings() {
    MEMORY.with(|memory| {
        if let Ok(Some(memory)) = memory.try_borrow().as_deref() {
            memory.reorderings().iter().for_each(|reordering| println!("  {reordering}"));
        }
    });
}
