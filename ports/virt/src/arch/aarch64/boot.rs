//! From the loader to Rust, on each CPU. `aarch64-rt` has the entry code.

use core::arch::naked_asm;
use core::ptr;

use aarch64_cpu::registers::{CurrentEL, MPIDR_EL1, Readable, TPIDR_EL1, Writeable};
use aarch64_rt::{DEFAULT_MAIR, DEFAULT_SCTLR, DEFAULT_TCR, Stack, entry, start_core};
use fdt::Fdt;
use slub::CpuId;
use smccc::{Hvc, Smc};
use spin::Once;

use super::paging;
use crate::cpus::{self, HardwareId};
use crate::devices::{self, Device};
use crate::host;

/// QEMU passes an ELF kernel no arguments, and puts the device tree at the start of memory.
const DEVICE_TREE: usize = 0x4000_0000;
/// The bits of an MPIDR that name a CPU.
const AFFINITY: usize = 0xff_00ff_ffff;
const STACK_PAGES: usize = cpus::STACK_BYTES >> 12;

entry!(enter, STACK_PAGES);

#[unsafe(link_section = ".stack.others")]
static mut STACKS: [Stack<STACK_PAGES>; cpus::LIMIT - 1] = [const { Stack::new() }; _];

/// The instruction that calls PSCI.
#[derive(Clone, Copy)]
enum Conduit {
    Hvc,
    Smc,
}

static PSCI: Once<Conduit> = Once::new();

/// Brings this CPU down to EL1, and turns its MMU on. `aarch64-rt` calls it first on each CPU, with
/// no stack, and with arguments in `x0` to `x3` that it must keep.
#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn enable_mmu() {
    naked_asm!(
        "mrs x8, CurrentEL",
        "cmp x8, #2 << 2",
        "b.lo 3f",
        "b.eq 1f",
        // At EL3 all CPUs arrive at once. The first goes on to say so, and the others wait for ever.
        "mrs x8, mpidr_el1",
        "ldr x9, ={affinity}",
        "tst x8, x9",
        "0: b.ne 0b",
        "ret",
        // EL1 is 64-bit, traps nothing, and sees the true ids, the counter and the GIC.
        "1: mov x8, #1 << 31",
        "msr hcr_el2, x8",
        "mov x8, #0x33ff",
        "msr cptr_el2, x8",
        "msr hstr_el2, xzr",
        "msr vttbr_el2, xzr",
        "mrs x8, midr_el1",
        "msr vpidr_el2, x8",
        "mrs x8, mpidr_el1",
        "msr vmpidr_el2, x8",
        "mov x8, #3",
        "msr cnthctl_el2, x8",
        "msr cntvoff_el2, xzr",
        "mrs x8, id_aa64pfr0_el1",
        "tst x8, #0xf << 24",
        "b.eq 2f",
        "mov x8, #0xf",
        "msr icc_sre_el2, x8",
        "isb",
        "msr ich_hcr_el2, xzr",
        // It starts with its MMU off, its own stack pointer, and every exception masked.
        "2: ldr x8, ={sctlr} & ~1",
        "msr sctlr_el1, x8",
        "mov x8, #0x3c5",
        "msr spsr_el2, x8",
        "adr x8, 3f",
        "msr elr_el2, x8",
        "eret",
        "3: ldr x8, ={mair}",
        "msr mair_el1, x8",
        "ldr x8, ={tcr}",
        "msr tcr_el1, x8",
        "adrp x8, {root}",
        "msr ttbr0_el1, x8",
        "tlbi vmalle1",
        "dsb nsh",
        "isb",
        "ldr x8, ={sctlr}",
        "msr sctlr_el1, x8",
        "isb",
        "ret",
        affinity = const AFFINITY,
        mair = const DEFAULT_MAIR,
        tcr = const DEFAULT_TCR,
        sctlr = const DEFAULT_SCTLR,
        root = sym paging::ROOT,
    )
}

/// This CPU's.
pub(super) fn hardware_id() -> HardwareId {
    HardwareId(MPIDR_EL1.get() as usize & AFFINITY)
}

fn enter(_: u64, _: u64, _: u64, _: u64) -> ! {
    TPIDR_EL1.set(0);
    if CurrentEL.read(CurrentEL::EL) == 3 {
        host::fail("the kernel was entered at EL3, and needs EL1 or EL2");
    }
    // SAFETY: only the first CPU enters here, and the tree lies below the kernel's image.
    unsafe { crate::main(hardware_id(), ptr::with_exposed_provenance(DEVICE_TREE)) }
}

/// Stops, unless [`start_cpu`] can start `cpu`.
pub fn check_enable_method(cpu: &Device<'_>) {
    let (name, method) = (cpu.node.name, cpu.text("enable-method").unwrap_or_default());
    if method != "psci" {
        host::fail(format_args!("{name} has the `enable-method` {method:?}, and not \"psci\""));
    }
}

/// Finds how to call PSCI, in a version whose function numbers are fixed.
pub(super) fn find_psci(tree: &Fdt<'_>) {
    devices::for_each(tree, &mut |device| {
        if super::is_compatible(device, &["arm,psci-0.2", "arm,psci-1.0"]) {
            PSCI.call_once(|| match device.text("method").unwrap_or_default() {
                "hvc" => Conduit::Hvc,
                "smc" => Conduit::Smc,
                other => host::fail(format_args!("PSCI has the unknown `method` {other:?}")),
            });
        }
    });
}

/// Starts the CPU with this `affinity` as `cpu`.
///
/// # Safety
/// `cpu` must be below [`cpus::LIMIT`], and just the CPUs before it must have started.
pub unsafe fn start_cpu(cpu: CpuId, HardwareId(affinity): HardwareId) {
    let enter = move || {
        TPIDR_EL1.set(cpu.index() as u64);
        crate::other_main()
    };
    // SAFETY: the stack is mapped, and is this CPU's alone, as each starts once.
    let started = unsafe {
        let stack = &raw mut STACKS[cpu.index() - 1];
        match PSCI.get() {
            Some(Conduit::Hvc) => start_core::<Hvc, _, _>(affinity as u64, stack, enter),
            Some(Conduit::Smc) => start_core::<Smc, _, _>(affinity as u64, stack, enter),
            None => host::fail("the device tree has no PSCI 0.2 or later whose `status` is okay"),
        }
    };
    started.unwrap_or_else(|error| panic!("CPU {cpu} does not start: {error}"));
}
