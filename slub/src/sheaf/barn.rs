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
}

impl Barn {
    pub const fn new() -> Self {
        Self { full: SheafStack::new(), empty: SheafStack::new() }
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
        self.barn.full.pop()
    }

    #[inline]
    pub fn take_empty(&mut self) -> Option<Sheaf> {
        self.barn.empty.pop()
    }

    pub fn take_any(&mut self) -> Option<Sheaf> {
        self.take_full().or_else(|| self.take_empty())
    }

    /// Keeps `sheaf`, or gives it back if there is no room.
    #[inline]
    pub fn offer(&mut self, sheaf: Sheaf) -> Option<Sheaf> {
        let stack = if sheaf.len() == 0 { &mut self.barn.empty } else { &mut self.barn.full };
        if stack.len() == ROOM {
            return Some(sheaf);
        }
        stack.push(sheaf);
        None
    }
}

impl Drop for LockedBarn<'_> {
    #[inline]
    fn drop(&mut self) {
        self.nr_full.set(self.barn.full.len());
    }
}
