//! The page tables, which all CPUs share.

use core::ptr;

use smp::SpinLock;
use x86_64::instructions::tlb;
use x86_64::registers::control::Cr3;
use x86_64::structures::paging::page_table::PageTableLevel;
use x86_64::structures::paging::{
    FrameAllocator, Mapper, OffsetPageTable, PageSize, PageTable, PageTableFlags, PhysFrame,
    Size2MiB, Size4KiB,
};
use x86_64::{PhysAddr, VirtAddr};

use super::{BootMemory, PAGE_BYTES};

pub(super) const WRITABLE: PageTableFlags = PageTableFlags::PRESENT.union(PageTableFlags::WRITABLE);

/// What `entry.s` has mapped.
const MAPPED_AT_ENTRY: u64 = 4 << 30;

/// Runs `edit` on the tables, alone.
pub(super) fn with_tables<R>(edit: impl FnOnce(&mut OffsetPageTable<'_>) -> R) -> R {
    static EDITING: SpinLock<()> = SpinLock::new(());
    EDITING.with(|()| {
        // SAFETY: the tables are mapped one to one, and the lock keeps other editors out.
        edit(&mut unsafe { OffsetPageTable::new(&mut *table_at(top()), VirtAddr::zero()) })
    })
}

fn top() -> PhysAddr {
    Cr3::read().0.start_address()
}

fn table_at(address: PhysAddr) -> *mut PageTable {
    ptr::with_exposed_provenance_mut(address.as_u64() as usize)
}

/// Maps the rest of RAM one to one, and unmaps the page at null. Other CPUs must not have started.
pub fn map_all(ram: &mut BootMemory) {
    with_tables(|tables| {
        for address in (MAPPED_AT_ENTRY..ram.end()).step_by(Size2MiB::SIZE as usize) {
            let frame = PhysFrame::<Size2MiB>::containing_address(PhysAddr::new(address));
            // SAFETY: nothing was mapped there, and the frame is not mapped elsewhere.
            unsafe { tables.identity_map(frame, WRITABLE, ram) }.expect("a new mapping").ignore();
        }
        unmap_null(tables, ram);
    });
    tlb::flush_all();
}

/// Replaces the first huge page, from which this code may be running, by small ones.
fn unmap_null(tables: &mut OffsetPageTable<'_>, ram: &mut BootMemory) {
    let small_pages = PhysAddr::new(ram.take(PAGE_BYTES).start);
    // SAFETY: the new table is unused memory, the first entries of levels 4 and 3 lead to tables,
    // and every address but null's keeps its frame.
    unsafe {
        let level1 = &mut *table_at(small_pages);
        level1.zero();
        for (index, entry) in level1.iter_mut().enumerate().skip(1) {
            entry.set_addr(PhysAddr::new(index as u64 * PAGE_BYTES), WRITABLE);
        }
        let level3 = &*table_at(tables.level_4_table()[0].addr());
        (&mut *table_at(level3[0].addr()))[0].set_addr(small_pages, WRITABLE);
    }
}

/// Whether `address` can be read. It takes no lock, so that a crash can ask.
pub fn is_mapped(address: usize) -> bool {
    let Ok(address) = VirtAddr::try_new(address as u64) else { return false };
    let (mut table, mut level) = (top(), PageTableLevel::Four);
    loop {
        // SAFETY: CR3 or a present entry leads to this table, and tables are never freed.
        let entry = &unsafe { &*table_at(table) }[address.page_table_index(level)];
        let is_present = entry.flags().contains(PageTableFlags::PRESENT);
        match level.next_lower_level() {
            Some(lower) if is_present && !entry.flags().contains(PageTableFlags::HUGE_PAGE) => {
                (table, level) = (entry.addr(), lower);
            }
            _ => return is_present,
        }
    }
}

// SAFETY: `take` gives each page once.
unsafe impl FrameAllocator<Size4KiB> for BootMemory {
    fn allocate_frame(&mut self) -> Option<PhysFrame> {
        Some(PhysFrame::containing_address(PhysAddr::new(self.take(PAGE_BYTES).start)))
    }
}
