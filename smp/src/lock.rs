//! A lock that threads and interrupt handlers can share.

use spin::mutex::SpinMutex;
use spin::relax::RelaxStrategy;

use crate::interrupts::without_interrupts;

/// A spin lock that is held with interrupts masked.
///
/// It is not fair: with a ticket lock, every waiter would stall behind one whose virtual CPU the
/// host has descheduled.
pub struct SpinLock<T>(SpinMutex<T, Relax>);

impl<T> SpinLock<T> {
    /// An unlocked `value`.
    pub const fn new(value: T) -> Self {
        Self(SpinMutex::new(value))
    }

    /// Runs `section` with the lock held.
    pub fn with<R>(&self, section: impl FnOnce(&mut T) -> R) -> R {
        without_interrupts(|| section(&mut self.0.lock()))
    }
}

struct Relax;

impl RelaxStrategy for Relax {
    fn relax() {
        crate::relax();
    }
}
