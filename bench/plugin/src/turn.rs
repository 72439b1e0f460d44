//! When a CPU should give QEMU's one thread to the next.
//!
//! Left alone, QEMU runs a CPU until a timer is due, which may be after its whole round. CPUs would
//! then use the same memory one after another, where real ones use different memory side by side.

/// The accesses to memory in a turn: those of some tens of operations.
const LENGTH: u32 = 1000;
/// A turn goes on while interrupts are masked, so that no CPU waits for a spin lock whose holder
/// is not running. This is the most that it lasts even so.
const LONGEST: u32 = 100 * LENGTH;
/// After so many loads without a store, the last is watched for repeats.
const QUIET: u32 = 16;
/// So many repeats show that a CPU is polling.
const REPEATS: u32 = 4;

/// One CPU's turn.
#[derive(Clone, Default)]
pub struct Turn {
    pub is_masked: bool,
    accesses: u32,
    loads_in_a_row: u32,
    polled: u64,
    repeats: u32,
}

impl Turn {
    /// Counts an access, and says whether the turn is over. If so, the next one starts.
    #[inline]
    pub fn ends_with(&mut self, address: u64, is_store: bool) -> bool {
        self.accesses += 1;
        self.loads_in_a_row = if is_store { 0 } else { self.loads_in_a_row + 1 };
        if self.loads_in_a_row <= QUIET {
            (self.polled, self.repeats) = (address, 0);
        } else if address == self.polled {
            self.repeats += 1;
        }
        let is_due = self.accesses >= LENGTH || self.repeats >= REPEATS;
        let is_over = is_due && !self.is_masked || self.accesses >= LONGEST;
        if is_over {
            *self = Self { is_masked: self.is_masked, ..Self::default() };
        }
        is_over
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn length(is_masked: bool, access: impl Fn(u64) -> (u64, bool)) -> u32 {
        let mut turn = Turn { is_masked, ..Turn::default() };
        (1..)
            .map(access)
            .take_while(|&(address, is_store)| !turn.ends_with(address, is_store))
            .count() as u32
            + 1
    }

    #[test]
    fn polling_shortens_a_turn_and_masking_lengthens_it() {
        assert_eq!(length(false, |_| (8, true)), LENGTH);
        assert_eq!(length(false, |n| (8 * n, false)), LENGTH, "walking a list");
        assert_eq!(length(false, |_| (8, false)), QUIET + REPEATS);
        assert_eq!(length(true, |_| (8, true)), LONGEST);
    }
}
