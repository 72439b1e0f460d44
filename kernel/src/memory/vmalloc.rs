//! The window of addresses that `vmalloc` maps pages in.
//!
//! Its page tables are allocated contiguously at boot, for twice the size of RAM. So mapping a page
//! is one store, which takes no lock and cannot run out of memory.

use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use slub::{AllocError, Gfp, Mapper, Vmalloc};
use spin::Once;
use x86_64::VirtAddr;
use x86_64::instructions::tlb;

use super::{BootMemory, HEAP, KernelHooks, PAGE_BYTES, paging};
use crate::kernel::Kernel;

/// Far above any RAM.
const START: usize = 0x4000_0000_0000;
const LIMIT: u64 = 8 << 30;
/// Past this many pages, flushing the whole TLB is quicker than flushing each.
const FLUSH_ALL_PAGES: usize = 32;

/// Large allocations, and thread stacks.
// SAFETY: nothing else maps the window, and `Window` maps what it is asked to, or fails.
pub static VMALLOC: Vmalloc<'static, Window, Kernel, KernelHooks> =
    unsafe { Vmalloc::new(&HEAP, Window, ptr::with_exposed_provenance_mut(START), LIMIT as usize) };

/// The page table entries of the window, which may cover less than `LIMIT`.
static ENTRIES: Once<&[AtomicU64]> = Once::new();

pub(super) fn make_tables(ram: &mut BootMemory) {
    let bytes = (2 * ram.end()).min(LIMIT);
    ENTRIES.call_once(|| paging::make_window(VirtAddr::new(START as u64), bytes, ram));
}

/// The window's page tables.
pub struct Window;

fn entry(address: usize) -> Option<&'static AtomicU64> {
    ENTRIES.get()?.get((address - START) / PAGE_BYTES as usize)
}

// SAFETY: all CPUs share the tables, a heap pointer is a physical address, and `flush` waits for
// every CPU. A CPU never caches an entry that is not present, so `map` needs no flush.
unsafe impl Mapper for Window {
    unsafe fn map(&self, address: usize, frame: NonNull<u8>, _: Gfp) -> Result<(), AllocError> {
        let mapping = frame.addr().get() as u64 | paging::WRITABLE.bits();
        entry(address).ok_or(AllocError)?.store(mapping, SeqCst);
        Ok(())
    }

    unsafe fn unmap(&self, address: usize) {
        entry(address).expect("it was mapped").store(0, SeqCst);
    }

    /// The TLB shootdown.
    fn flush(&self, addresses: Range<usize>) {
        let pages = addresses.step_by(PAGE_BYTES as usize);
        smp::call_on_all(&|| match pages.len() {
            ..=FLUSH_ALL_PAGES => {
                pages.clone().for_each(|page| tlb::flush(VirtAddr::new(page as u64)))
            }
            _ => tlb::flush_all(),
        });
    }
}
