//! Where tasks and interrupt handlers leave things for each other.

use alloc::boxed::Box;

use spin::mutex::SpinMutex;

use crate::rng::Rng;

/// A fixed number of slots. It never allocates or waits, so it works in any context.
pub struct Exchange<T>(Box<[SpinMutex<Option<T>>]>);

impl<T> Exchange<T> {
    /// An exchange of `slots` empty slots.
    pub fn new(slots: usize) -> Self {
        Self((0..slots).map(|_| SpinMutex::new(None)).collect())
    }

    /// Trades `given` for what a random slot holds. If that slot is busy, `given` comes back.
    pub fn trade(&self, given: Option<T>, rng: &mut Rng) -> Option<T> {
        match self.0[rng.below(self.0.len())].try_lock() {
            Some(mut slot) => core::mem::replace(&mut slot, given),
            None => given,
        }
    }

    /// Takes whatever is in a slot that is not busy.
    pub fn drain(&self) -> impl Iterator<Item = T> {
        self.0.iter().filter_map(|slot| slot.try_lock()?.take())
    }
}
