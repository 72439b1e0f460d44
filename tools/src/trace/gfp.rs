//! Reads `gfp_flags`: names, a number, or names with a number for the bits that have none.

use super::line::first_word;

/// The flags that a replay passes on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Modifiers {
    pub zeroed: bool,
    pub accounted: bool,
    pub reclaimable: bool,
}

/// Where a range of kernels keeps the flags.
struct Numbering {
    zero: u64,
    account: u64,
    /// Direct reclaim and kswapd's. Nearly every allocation allows one of the two.
    reclaim: u64,
}

/// Since Linux 5.1.
const CURRENT: Numbering = Numbering { zero: 1 << 8, account: 1 << 22, reclaim: 0b11 << 10 };
/// Linux 4.5 to 5.0, during which the reclaim flags moved among these four bits.
const OLDER: Numbering = Numbering { zero: 1 << 15, account: 1 << 20, reclaim: 0b11011 << 21 };
const RECLAIMABLE: u64 = 1 << 4;

impl Modifiers {
    /// Reads the value of `gfp_flags`. `recent` says that the event has a field which no kernel
    /// with the older numbering prints.
    pub fn parse(value: &str, recent: bool) -> Self {
        let flags = || value.split('|').map(first_word);
        let named = |suffix| flags().any(|flag| flag.ends_with(suffix));
        let bits = flags().filter_map(number).fold(0, |all, bits| all | bits);
        let likeness = |numbering: &Numbering| (bits & numbering.reclaim).count_ones();
        let older = !recent && !value.contains('|') && likeness(&OLDER) > likeness(&CURRENT);
        let numbering = if older { OLDER } else { CURRENT };
        Self {
            zeroed: named("_ZERO") || bits & numbering.zero != 0,
            accounted: named("_ACCOUNT") || bits & numbering.account != 0,
            reclaimable: named("_RECLAIMABLE") || bits & RECLAIMABLE != 0,
        }
    }
}

fn number(word: &str) -> Option<u64> {
    let digits = word.strip_prefix("0x").or_else(|| word.strip_prefix("0X"));
    word.parse().or_else(|_| u64::from_str_radix(digits.unwrap_or(word), 16)).ok()
}
