//! Where a node's CPUs trade full sheaves for empty ones.

use super::array::{Sheaf, SheafStack, SheafView};

/// The most sheaves of each kind that a barn keeps.
const ROOM: usize = 10;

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

    #[inline]
    pub(super) fn take_full(&mut self) -> Option<Sheaf> {
        self.full.pop()
    }

    #[inline]
    pub(super) fn take_empty(&mut self) -> Option<Sheaf> {
        self.empty.pop()
    }

    /// Keeps `sheaf`, or gives it back if there is no room.
    #[inline]
    pub(super) fn offer(&mut self, sheaf: Sheaf) -> Option<Sheaf> {
        let stack = if sheaf.len() == 0 { &mut self.empty } else { &mut self.full };
        if stack.len() == ROOM {
            return Some(sheaf);
        }
        stack.push(sheaf);
        None
    }

    pub fn view(&self, index: usize) -> Option<SheafView> {
        self.full.iter().chain(self.empty.iter()).nth(index).map(Sheaf::view)
    }
}
