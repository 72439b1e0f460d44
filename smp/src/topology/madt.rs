//! Reads the CPUs from the MADT.
//!
//! Firmware fills unused sockets with placeholder ids, lists a CPU under both types of entry, and
//! is only advised to put the boot CPU first.

use arrayvec::ArrayVec;

use super::TopologyError;
use super::entries::{self, ENABLED, NO_X2APIC_ID, NO_XAPIC_ID, number};
use crate::Cpu;
use crate::apic::Mode;

/// The APIC id of each CPU that can be started in `mode`, once: `boot`, and then the others in the
/// table's order. Takes the table without its header.
pub(super) fn apic_ids(
    madt: &[u8],
    boot: u32,
    mode: Mode,
) -> Result<ArrayVec<u32, { Cpu::LIMIT }>, TopologyError> {
    const FIRST_ENTRY: usize = 8;
    let mut ids = ArrayVec::from_iter([boot]);
    for id in entries::split(madt, FIRST_ENTRY).filter_map(enabled_cpu) {
        if mode.reaches(id) && !ids.contains(&id) {
            ids.try_push(id).map_err(|_| TopologyError::TooMany("CPUs", Cpu::LIMIT))?;
        }
    }
    Ok(ids)
}

fn enabled_cpu(entry: &[u8]) -> Option<u32> {
    let at = |range| number(entry, range);
    let (id, flags, placeholder) = match entry[0] {
        0 => (at(3..4)?, at(4..8)?, NO_XAPIC_ID),
        9 => (at(4..8)?, at(8..12)?, NO_X2APIC_ID),
        _ => return None,
    };
    (flags & ENABLED != 0 && id != placeholder).then_some(id as u32)
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::string::ToString;
    use std::vec::Vec;

    use super::*;

    const ONLINE_CAPABLE: u8 = 2;

    fn xapic(id: u8, flags: u8) -> Vec<u8> {
        [0, 8, 77, id, flags, 0, 0, 0].into()
    }

    fn x2apic(id: u32, flags: u8) -> Vec<u8> {
        [[9, 16, 0, 0], id.to_le_bytes(), [flags, 0, 0, 0], [77, 0, 0, 0]].concat()
    }

    fn madt(entries: &[Vec<u8>]) -> Vec<u8> {
        [&[0, 0, 0xe0, 0xfe, 1, 0, 0, 0][..], &entries.concat()].concat()
    }

    fn ids(entries: &[Vec<u8>], boot: u32, mode: Mode) -> Vec<u32> {
        apic_ids(&madt(entries), boot, mode).unwrap().to_vec()
    }

    #[test]
    fn the_boot_cpu_is_first_wherever_it_is_listed_and_even_if_it_is_not() {
        let entries = [xapic(4, 1), xapic(0, 1), xapic(2, 1), xapic(6, 0)];
        assert_eq!(ids(&entries, 2, Mode::XApic), [2, 4, 0]);
        assert_eq!(ids(&entries, 6, Mode::XApic), [6, 4, 0, 2]);
        assert_eq!(ids(&[], 9, Mode::XApic), [9]);
    }

    #[test]
    fn a_cpu_that_is_listed_twice_counts_once() {
        let entries = [xapic(0, 1), xapic(1, 1), xapic(1, 1), x2apic(0, 1), x2apic(1, 1)];
        assert_eq!(ids(&entries, 0, Mode::X2Apic), [0, 1]);
    }

    #[test]
    fn placeholder_ids_name_no_cpu() {
        let entries = [xapic(0xff, 1), x2apic(u32::MAX, 1), xapic(0xfe, 1)];
        for mode in [Mode::XApic, Mode::X2Apic] {
            assert_eq!(ids(&entries, 0, mode), [0, 0xfe]);
        }
    }

    #[test]
    fn ids_from_0xff_up_need_x2apic_mode() {
        let entries = [x2apic(0xff, 1), x2apic(0x100, 1), x2apic(3, 1)];
        assert_eq!(ids(&entries, 0, Mode::X2Apic), [0, 0xff, 0x100, 3]);
        assert_eq!(ids(&entries, 0, Mode::XApic), [0, 3]);
    }

    #[test]
    fn absent_cpus_and_other_entries_are_skipped() {
        let io_apic = [1, 12, 0, 5, 1, 0, 0, 0, 0, 0, 0, 0].into();
        let entries = [xapic(1, 0), x2apic(2, ONLINE_CAPABLE), io_apic, xapic(3, 0), xapic(3, 1)];
        assert_eq!(ids(&entries, 0, Mode::X2Apic), [0, 3]);
    }

    #[test]
    fn an_impossible_length_ends_the_table_and_a_short_entry_is_skipped() {
        for length in [0, 1, 200] {
            let entries = [xapic(1, 1), [0, length].into(), xapic(2, 1)];
            assert_eq!(ids(&entries, 0, Mode::XApic), [0, 1]);
        }
        assert_eq!(ids(&[[0, 4, 0, 1].into(), xapic(2, 1)], 0, Mode::XApic), [0, 2]);
    }

    #[test]
    fn only_distinct_cpus_count_against_the_limit() {
        let twice = |cpus: u8| (0..cpus).flat_map(|id| [xapic(id, 1), x2apic(id.into(), 1)]);
        assert_eq!(ids(&Vec::from_iter(twice(64)), 63, Mode::X2Apic).len(), 64);
        let error = apic_ids(&madt(&Vec::from_iter(twice(65))), 0, Mode::X2Apic).unwrap_err();
        assert_eq!(error.to_string(), "the machine has more than 64 CPUs");
    }
}
