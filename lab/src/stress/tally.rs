//! Counts of what a run did, and of the paths that the heap took meanwhile.

use core::fmt;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use slub::Stat;

use crate::observer::Observer;

/// A number that any task or interrupt handler can raise.
#[derive(Debug, Default)]
pub struct Count(AtomicUsize);

impl Count {
    /// Raises it by `amount`, and returns what it was.
    pub fn add(&self, amount: usize) -> usize {
        self.0.fetch_add(amount, Relaxed)
    }

    /// Its value.
    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(f)
    }
}

/// Each [`Stat`], summed over a heap's caches.
#[derive(Clone, Copy, Debug)]
pub struct Paths([usize; Stat::ALL.len()]);

impl Paths {
    /// The counts so far.
    pub fn of(observer: &Observer) -> Self {
        Self(core::array::from_fn(|n| observer.steps(Stat::ALL[n])))
    }

    /// What was added after `earlier`.
    pub fn since(self, earlier: Self) -> Self {
        Self(core::array::from_fn(|n| self.0[n] - earlier.0[n]))
    }

    /// How often a branch was taken.
    pub fn get(&self, stat: Stat) -> usize {
        self.0[stat as usize]
    }
}

/// The branches that were taken, two to a line.
impl fmt::Display for Paths {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut taken = Stat::ALL.iter().filter(|&&stat| self.get(stat) > 0);
        while let Some(&left) = taken.next() {
            write!(f, "  {:<26}{:>11}", left.name(), self.get(left))?;
            if let Some(&right) = taken.next() {
                write!(f, "    {:<26}{:>11}", right.name(), self.get(right))?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

/// Writes one labelled figure of a summary.
pub fn row(f: &mut fmt::Formatter<'_>, label: &str, figure: impl fmt::Display) -> fmt::Result {
    writeln!(f, "  {label:<44}{figure:>11}")
}
