//! What the MADT and the SRAT share: a run of entries, each with its type and its length first.

use core::iter;
use core::ops::Range;

/// In an entry with an id of one byte, the id that names no CPU. It is the broadcast address.
pub(super) const NO_XAPIC_ID: u64 = 0xff;
/// The same, in an entry with an id of four bytes.
pub(super) const NO_X2APIC_ID: u64 = 0xffff_ffff;
/// The flag of an entry that is in use.
pub(super) const ENABLED: u64 = 1;

/// The entries from `start` on, up to the first whose length is impossible.
pub(super) fn split(table: &[u8], start: usize) -> impl Iterator<Item = &[u8]> {
    let mut rest = table.get(start..).unwrap_or_default();
    iter::from_fn(move || {
        let length = usize::from(*rest.get(1)?);
        rest.split_off(..length).filter(|_| length >= 2)
    })
}

/// A little-endian field, if `bytes` reach that far.
pub(super) fn number(bytes: &[u8], at: Range<usize>) -> Option<u64> {
    Some(bytes.get(at)?.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}
