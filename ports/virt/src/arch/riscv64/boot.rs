//! From the firmware to Rust, on each hart.

use core::arch::global_asm;

use slub::CpuId;

use super::cpu::this_cpu;
use crate::cpus::{self, HardwareId};
use crate::devices::Device;
use crate::host;

const _: () = assert!(cpus::STACK_BYTES.is_power_of_two());

global_asm!(
    include_str!("boot.s"),
    cpus = const cpus::LIMIT,
    stack_shift = const cpus::STACK_BYTES.ilog2(),
    enter = sym enter,
);

unsafe extern "C" {
    fn entry() -> !;
}

unsafe extern "C" fn enter(hart: usize, tree: *const u8) -> ! {
    match this_cpu().index() {
        // SAFETY: only one hart arrives first, and the firmware has given it the device tree.
        0 => unsafe { crate::main(HardwareId(hart), tree) },
        _ => crate::other_main(),
    }
}

/// Stops, unless [`start_cpu`] can start `cpu`. A hart that the firmware starts names no method.
pub fn check_enable_method(cpu: &Device<'_>) {
    if let Some(method) = cpu.text("enable-method") {
        let name = cpu.node.name;
        host::fail(format_args!("{name} has the `enable-method` {method:?}, but SBI starts harts"));
    }
}

/// Starts `hart` as `cpu`.
///
/// # Safety
/// `cpu` must be below [`cpus::LIMIT`], and just the CPUs before it must have started.
pub unsafe fn start_cpu(cpu: CpuId, HardwareId(hart): HardwareId) {
    let started = sbi_rt::hart_start(hart, (entry as *const ()).addr(), 0);
    assert!(started.is_ok(), "CPU {cpu} does not start: {started:?}");
}
