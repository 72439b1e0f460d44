//! The model's replacement for `slub/src/platform/hosted/primitives.rs`.

use std::any::Any;
use std::cell::UnsafeCell;
pub use std::hint::cold_path;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{self, Ordering};

pub use slub::PER_CPU_STRIDE;

pub(super) use super::process::pool;
use super::process::{self, step, system};

pub const CPU_LIMIT: usize = 2;

#[derive(Debug)]
pub struct AtomicU32(atomic::AtomicU32);

impl AtomicU32 {
    pub const fn new(value: u32) -> Self {
        Self(atomic::AtomicU32::new(value))
    }

    pub fn load(&self, ordering: Ordering) -> u32 {
        step();
        process::load(&self.0, ordering)
    }

    pub fn store(&self, value: u32, ordering: Ordering) {
        step();
        process::store(&self.0, value, ordering);
    }
}

pub fn load_own(word: &AtomicU32) -> u32 {
    process::load(&word.0, Relaxed)
}

pub struct Mutex<T> {
    locked: atomic::AtomicU32,
    value: UnsafeCell<T>,
}

pub struct Guard<'a, T>(&'a Mutex<T>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self { locked: 0.into(), value: value.into() }
    }

    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        step();
        process::drain_own_buffer();
        (process::load(&self.locked, Acquire) == 0).then(|| {
            process::store_lock(&self.locked, 1, Relaxed);
            process::note_changes_seen();
            Guard(self)
        })
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: a guard is made only while there is no other.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: a guard is made only while there is no other.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        process::store_lock(&self.0.locked, 0, Release);
    }
}

pub fn cpus() -> usize {
    system().cpus
}

pub fn fence(_: Ordering) {
    process::drain_own_buffer();
}

pub fn enable_barrier() -> bool {
    system().has_barrier
}

pub fn barrier_on_every_thread() -> bool {
    assert!(system().has_barrier, "this system has no barrier for every thread");
    if !system().refuses_barrier {
        outwait_stores();
    }
    !system().refuses_barrier
}

pub fn outwait_stores() {
    step();
    process::drain_every_buffer();
}

pub fn back_off(_turns: u32) {
    process::wait_until(|| process::pool().locked.load(Relaxed) == 0);
}

pub fn pause(_turns: u32) {
    process::wait_for_change();
}

pub fn leak_some<T: Any>(make: impl Fn() -> T) -> &'static [T] {
    if system().has_memory { process::allocate([make()]) } else { &[] }
}

pub fn before_borrowing() {}

/// Does nothing: a race that wants the thread-exit destructor calls `Thread::end`.
pub fn notify_at_exit() {}
