//! Where a node's CPUs trade full sheaves for empty ones.

#![forbid(unsafe_code)]

use super::array::{Sheaf, SheafStack, SheafView};
use crate::platform::Guard;
use crate::sync::Word;

/// The most sheaves of each kind that a barn keeps.
pub(super) const ROOM: usize = 10;

#[doc(alias = "node_barn")]
pub(crate) struct Barn {
    /// These have at least one object each, and are nearly always full.
    full: SheafStack,
    empty: SheafStack,
    /// Their lengths. They are bytes so that a node's record fits two cache lines.
    nr_full: u8,
    nr_empty: u8,
}

impl Barn {
    pub const fn new() -> Self {
        Self { full: SheafStack::new(), empty: SheafStack::new(), nr_full: 0, nr_empty: 0 }
    }

    pub fn view(&self, index: usize) -> Option<SheafView> {
        self.full.iter().chain(self.empty.iter()).nth(index).map(Sheaf::view)
    }
}

/// A barn with its lock held.
pub(super) struct LockedBarn<'a> {
    pub barn: Guard<'a, Barn>,
    pub nr_full: &'a Word,
}

impl LockedBarn<'_> {
    #[inline]
    pub fn take_full(&mut self) -> Option<Sheaf> {
        self.barn.full.pop().inspect(|_| self.barn.nr_full -= 1)
    }

    #[inline]
    pub fn take_empty(&mut self) -> Option<Sheaf> {
        self.barn.empty.pop().inspect(|_| self.barn.nr_empty -= 1)
    }

    pub fn take_any(&mut self) -> Option<Sheaf> {
        self.take_full().or_else(|| self.take_empty())
    }

    /// Keeps `sheaf`, or gives it back if there is no room.
    #[inline]
    pub fn offer(&mut self, sheaf: Sheaf) -> Option<Sheaf> {
        let Barn { full, empty, nr_full, nr_empty } = &mut *self.barn;
        let (stack, len) = if sheaf.len() == 0 { (empty, nr_empty) } else { (full, nr_full) };
        if usize::from(*len) == ROOM {
            return Some(sheaf);
        }
        stack.push(sheaf);
        *len += 1;
        None
    }
}

impl Drop for LockedBarn<'_> {
    #[inline]
    fn drop(&mut self) {
        self.nr_full.set(self.barn.nr_full.into());
    }
}
