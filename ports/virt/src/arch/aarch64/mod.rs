//! AArch64 at EL1, with a GICv3 and PSCI.

pub mod boot;
pub mod cpu;
pub mod interrupts;
pub mod timer;

use fdt::Fdt;

#[cfg(not(target_abi = "softfloat"))]
compile_error!("`aarch64-rt` saves no SIMD register: build for aarch64-unknown-none-softfloat");

/// Prepares what all CPUs share.
///
/// # Safety
/// It must be called once, with this machine's tree.
pub unsafe fn init(tree: &Fdt<'_>) {
    // SAFETY: the caller's terms are the same.
    unsafe { interrupts::init(tree) };
}
