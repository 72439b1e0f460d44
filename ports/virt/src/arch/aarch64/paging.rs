//! The identity map. Atomic instructions need normal, cacheable memory, which takes the MMU.
//!
//! The CPU may read any such memory unasked, so what the device tree calls `no-map` must stay out
//! of the map. That starts with the devices and the image, and the heap's memory is added to it.

use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use aarch64_cpu::asm::barrier;

use crate::{host, memory};

/// Where `virt` has its devices.
pub(super) const DEVICES: Range<usize> = 0..1 << 30;
/// As in `link.ld`.
const IMAGE: Range<usize> = 0x4000_0000..0x4100_0000;

/// The bits of an address below an entry of the root, and of the last table.
const ROOT_SHIFT: u32 = 30;
const PAGE_SHIFT: u32 = 12;
const ENTRIES: usize = 512;

const BLOCK: usize = 1;
const TABLE_OR_PAGE: usize = 3;
const ACCESSED: usize = 1 << 10;
const NEVER_EXECUTE: usize = 3 << 53;
const INNER_SHAREABLE: usize = 3 << 8;
/// Attribute 0 of `aarch64-rt`'s MAIR is device memory, and 1 is normal memory.
const NORMAL: usize = 1 << 2 | INNER_SHAREABLE | ACCESSED;

/// Its entries are pointers, so that the linker can fill in the address of a table.
#[repr(C, align(4096))]
pub(super) struct Table([AtomicPtr<u8>; ENTRIES]);

pub(super) static ROOT: Table = {
    let mut root = Table::empty();
    root.0[0] = AtomicPtr::new(ptr::without_provenance_mut(BLOCK | ACCESSED | NEVER_EXECUTE));
    root.0[IMAGE.start >> ROOT_SHIFT] = AtomicPtr::new(WITH_IMAGE.entry());
    root
};

static WITH_IMAGE: Table = {
    let (mut table, mut block) = (Table::empty(), 0);
    while IMAGE.start + (block << 21) < IMAGE.end {
        let entry = (IMAGE.start + (block << 21)) | BLOCK | NORMAL;
        table.0[block] = AtomicPtr::new(ptr::without_provenance_mut(entry));
        block += 1;
    }
    table
};

/// Each end of a hole may take two tables.
static SPARE: [Table; 4 * memory::MOST_HOLES] = [const { Table::empty() }; _];
static SPARE_USED: AtomicUsize = AtomicUsize::new(0);

impl Table {
    const fn empty() -> Self {
        Self([const { AtomicPtr::new(ptr::null_mut()) }; _])
    }

    /// An entry that leads to this table.
    const fn entry(&'static self) -> *mut u8 {
        ptr::from_ref(self).cast::<u8>().cast_mut().wrapping_add(TABLE_OR_PAGE)
    }

    /// Maps the largest block or page that starts `pages`, and gives its size.
    fn map_first(&self, shift: u32, pages: &Range<usize>) -> usize {
        let (bytes, entry) = (1 << shift, &self.0[(pages.start >> shift) % ENTRIES]);
        if entry.load(Relaxed).is_null() {
            if pages.start.is_multiple_of(bytes) && pages.len() >= bytes {
                let kind = if shift == PAGE_SHIFT { TABLE_OR_PAGE } else { BLOCK };
                let bits = pages.start | kind | NORMAL | NEVER_EXECUTE;
                entry.store(ptr::without_provenance_mut(bits), Relaxed);
                return bytes;
            }
            let Some(table) = SPARE.get(SPARE_USED.fetch_add(1, Relaxed)) else {
                host::fail("the device tree's memory is in too many pieces for the page tables");
            };
            entry.store(table.entry(), Relaxed);
        }
        let mut tables = SPARE.iter().chain([&WITH_IMAGE]);
        let Some(next) = tables.find(|table| table.entry() == entry.load(Relaxed)) else {
            host::fail(format_args!("the device tree has memory at {:#x} twice", pages.start));
        };
        next.map_first(shift - ENTRIES.ilog2(), pages)
    }
}

/// Maps whole `pages` as normal memory. Only the first CPU may be running.
pub fn map_memory(mut pages: Range<usize>) {
    if pages.end > ENTRIES << ROOT_SHIFT {
        host::fail(format_args!("the memory at {:#x} goes past 512 GiB", pages.start));
    }
    while !pages.is_empty() {
        pages.start += ROOT.map_first(ROOT_SHIFT, &pages);
    }
    // No TLB holds an entry that was not valid.
    barrier::dsb(barrier::ISHST);
    barrier::isb(barrier::SY);
}
