//! 64-bit RISC-V, in supervisor mode under SBI firmware, with paging off.

pub mod boot;
pub mod cpu;
pub mod interrupts;
pub mod timer;

use core::ops::Range;

use fdt::Fdt;

/// With paging off, there is nothing to map.
pub fn map_memory(_: Range<usize>) {}

/// Prepares what all CPUs share.
///
/// # Safety
/// It must be called once, with this machine's tree.
pub unsafe fn init(tree: &Fdt<'_>) {
    timer::init(tree);
}
