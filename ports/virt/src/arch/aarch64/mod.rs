//! AArch64 at EL1, with a GICv3 and PSCI. It may be entered at EL2.

pub mod boot;
pub mod cpu;
pub mod interrupts;
mod paging;
pub mod timer;

use fdt::Fdt;
pub use paging::map_memory;

use crate::devices::Device;

#[cfg(not(target_abi = "softfloat"))]
compile_error!("`aarch64-rt` saves no SIMD register: build for aarch64-unknown-none-softfloat");

/// Prepares what all CPUs share.
///
/// # Safety
/// It must be called once, with this machine's tree.
pub unsafe fn init(tree: &Fdt<'_>) {
    boot::find_psci(tree);
    // SAFETY: the caller's terms are the same.
    unsafe { interrupts::init(tree) };
}

fn is_compatible(device: &Device<'_>, with: &[&str]) -> bool {
    device.node.compatible().is_some_and(|names| names.all().any(|name| with.contains(&name)))
}
