//! Failures on purpose, to test the code that handles them.

#![forbid(unsafe_code)]

use core::fmt;

use crate::random::mix;
use crate::sync::Word;

/// Which calls a [`FaultInjector`] fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Failures {
    /// None.
    Never,
    /// Only this call, counting from one.
    Nth(usize),
    /// Each call, with this chance in a thousand. The same seed fails the same calls.
    Chance {
        /// The chance.
        per_mille: usize,
        /// The seed.
        seed: usize,
    },
}

/// Decides which calls fail, for [`Hooks::fail_alloc`](crate::Hooks::fail_alloc) or
/// [`Hooks::fail_pages`](crate::Hooks::fail_pages).
///
/// ```
/// use slub::{Failures, FaultInjector};
///
/// let injector = FaultInjector::new();
/// injector.arm(Failures::Nth(2));
/// assert_eq!([(); 3].map(|()| injector.should_fail()), [false, true, false]);
/// assert_eq!(injector.failed(), 1);
/// ```
#[doc(alias = "fault_attr")]
#[derive(Default)]
pub struct FaultInjector {
    nth: Word,
    per_mille: Word,
    seed: Word,
    calls: Word,
    failed: Word,
}

impl FaultInjector {
    /// One that fails nothing yet.
    pub const fn new() -> Self {
        Self {
            nth: Word::new(0),
            per_mille: Word::new(0),
            seed: Word::new(0),
            calls: Word::new(0),
            failed: Word::new(0),
        }
    }

    /// Fails these calls from now on, and starts counting afresh.
    pub fn arm(&self, failures: Failures) {
        let (nth, per_mille, seed) = match failures {
            Failures::Never => (0, 0, 0),
            Failures::Nth(nth) => (nth, 0, 0),
            Failures::Chance { per_mille, seed } => (0, per_mille, seed),
        };
        self.calls.set(0);
        self.failed.set(0);
        self.seed.set(seed);
        self.nth.set(nth);
        self.per_mille.set(per_mille);
    }

    /// Counts a call, and says whether it is to fail.
    #[inline]
    pub fn should_fail(&self) -> bool {
        let (nth, per_mille) = (self.nth.get(), self.per_mille.get());
        if nth == 0 && per_mille == 0 {
            return false;
        }
        let Some(call) = self.calls.raise(1).map(|before| before + 1) else { return false };
        let draw = mix(mix(self.seed.get() as u64).wrapping_add(call as u64)) % 1000;
        let fails = call == nth || (draw as usize) < per_mille;
        self.failed.raise(fails.into());
        fails
    }

    /// How many calls it has failed since it was armed.
    pub fn failed(&self) -> usize {
        self.failed.get()
    }
}

impl fmt::Debug for FaultInjector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FaultInjector").field("failed", &self.failed()).finish_non_exhaustive()
    }
}
