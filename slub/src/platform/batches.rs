//! Work that has slabs or objects in transit: off their lists, but not yet where they are going.

#![forbid(unsafe_code)]

use super::{Backoff, Env, Marked, Platform};
use crate::sync::{HalfWord, step};

/// How many batches of a flush, a shrink or a reap are running, for a caller that must see them end.
///
/// It is no lock: any number run at once. Each runs with interrupts masked, so it ends soon.
pub(crate) struct Batches(HalfWord);

/// A batch, which lasts until this is dropped.
pub(crate) struct Batch<'a, P: Platform> {
    running: &'a HalfWord,
    pub marked: Marked<'a, P>,
}

impl Batches {
    pub const fn new() -> Self {
        Self(HalfWord::new(0))
    }

    pub fn begin<'a, E: Env>(&'a self, env: &'a E) -> Batch<'a, E::Platform> {
        let marked = env.mark_awaited();
        self.0.add(1);
        Batch { running: &self.0, marked }
    }

    /// Waits until those that were running have ended. The caller must not be in one.
    pub fn wait(&self, platform: &impl Platform) {
        let mut backoff = Backoff::new();
        step();
        while self.0.get_without_step() != 0 {
            backoff.wait(platform);
        }
    }
}

impl<P: Platform> Drop for Batch<'_, P> {
    fn drop(&mut self) {
        self.running.add(-1);
    }
}
