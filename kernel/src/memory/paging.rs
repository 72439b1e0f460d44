//! The page tables, which all CPUs share. Every table is allocated before the other CPUs start.

use core::sync::atomic::AtomicU64;
use core::{ptr, slice};

use x86_64::instructions::tlb;
use x86_64::registers::control::Cr3;
use x86_64::structures::paging::page_table::{PageTableEntry, PageTableLevel};
use x86_64::structures::paging::{PageTable, PageTableFlags};
use x86_64::{PhysAddr, VirtAddr};

use super::{BootMemory, PAGE_BYTES};

pub(super) const WRITABLE: PageTableFlags = PageTableFlags::PRESENT.union(PageTableFlags::WRITABLE);

/// What `entry.s` has mapped.
const MAPPED_AT_ENTRY: u64 = 4 << 30;
/// What one entry of level 2 maps: a huge page, or a table of small ones.
const HUGE_BYTES: u64 = 2 << 20;

fn top() -> PhysAddr {
    Cr3::read().0.start_address()
}

fn table_at(address: PhysAddr) -> *mut PageTable {
    ptr::with_exposed_provenance_mut(address.as_u64() as usize)
}

/// Allocates `count` contiguous empty tables, and returns the first.
fn new_tables(count: u64, ram: &mut BootMemory) -> PhysAddr {
    let first = PhysAddr::new(ram.take(count * PAGE_BYTES).start);
    // SAFETY: `take` has just allocated these pages, below 4 GiB, where memory is mapped.
    unsafe { table_at(first).write_bytes(0, count as usize) };
    first
}

/// The entry of level 2 for `address`. Tables on the way to it are made as needed.
///
/// Only boot has a `BootMemory`, so borrowing it keeps everyone else from changing the entry.
fn huge_entry(address: VirtAddr, ram: &mut BootMemory) -> &mut PageTableEntry {
    // SAFETY: each address below is of a table, and `ram` is borrowed for as long as the result.
    let entry_in =
        |table, level| &mut unsafe { &mut *table_at(table) }[address.page_table_index(level)];
    let mut table = top();
    for level in [PageTableLevel::Four, PageTableLevel::Three] {
        let entry = entry_in(table, level);
        if entry.is_unused() {
            entry.set_addr(new_tables(1, ram), WRITABLE);
        }
        table = entry.addr();
    }
    entry_in(table, PageTableLevel::Two)
}

/// Maps the rest of RAM one to one.
pub(super) fn map_high_memory(ram: &mut BootMemory) {
    for address in (MAPPED_AT_ENTRY..ram.end()).step_by(HUGE_BYTES as usize) {
        let flags = WRITABLE | PageTableFlags::HUGE_PAGE;
        huge_entry(VirtAddr::new(address), ram).set_addr(PhysAddr::new(address), flags);
    }
}

/// Replaces the first huge page by small ones, all but the one at null.
pub(super) fn unmap_null(ram: &mut BootMemory) {
    let table = new_tables(1, ram);
    // SAFETY: the table is new, and nothing else refers to it.
    for (index, entry) in unsafe { &mut *table_at(table) }.iter_mut().enumerate().skip(1) {
        entry.set_addr(PhysAddr::new(index as u64 * PAGE_BYTES), WRITABLE);
    }
    huge_entry(VirtAddr::zero(), ram).set_addr(table, WRITABLE);
    tlb::flush_all();
}

/// Makes the tables for `bytes` of addresses at `start`, and returns their entries, all empty.
pub(super) fn make_window(
    start: VirtAddr,
    bytes: u64,
    ram: &mut BootMemory,
) -> &'static [AtomicU64] {
    let count = bytes.div_ceil(HUGE_BYTES);
    let first = new_tables(count, ram);
    for n in 0..count {
        huge_entry(start + n * HUGE_BYTES, ram).set_addr(first + n * PAGE_BYTES, WRITABLE);
    }
    let entries = (count * HUGE_BYTES / PAGE_BYTES) as usize;
    // SAFETY: the tables are zeroed, are never freed, and an entry is a 64-bit word.
    unsafe { slice::from_raw_parts(table_at(first).cast(), entries) }
}

/// Whether `address` can be read. It takes no lock, so the crash handler can call it.
pub fn is_mapped(address: usize) -> bool {
    let Ok(address) = VirtAddr::try_new(address as u64) else { return false };
    let (mut table, mut level) = (top(), PageTableLevel::Four);
    loop {
        let index = usize::from(address.page_table_index(level));
        // SAFETY: CR3 or a present entry leads to this table, and tables are never freed.
        let entry = unsafe { table_at(table).cast::<PageTableEntry>().add(index).read_volatile() };
        let is_present = entry.flags().contains(PageTableFlags::PRESENT);
        match level.next_lower_level() {
            Some(lower) if is_present && !entry.flags().contains(PageTableFlags::HUGE_PAGE) => {
                (table, level) = (entry.addr(), lower);
            }
            _ => return is_present,
        }
    }
}
