//! From the loader to Rust, on each CPU. `aarch64-rt` has the entry code.

use core::ptr;

use aarch64_cpu::registers::{MPIDR_EL1, Readable, TPIDR_EL1, Writeable};
use aarch64_rt::{InitialPagetable, Stack, entry, initial_pagetable, start_core};
use slub::CpuId;
use smccc::Hvc;

use crate::cpus::{self, HardwareId};

/// QEMU passes an ELF kernel no arguments, and puts the device tree at the start of memory.
const DEVICE_TREE: usize = 0x4000_0000;
/// The bits of an MPIDR that name a CPU.
const AFFINITY: usize = 0xff_00ff_ffff;
const STACK_PAGES: usize = cpus::STACK_BYTES >> 12;

// Atomic instructions need normal, cacheable memory, which takes the MMU.
initial_pagetable!(identity_map());
entry!(enter, STACK_PAGES);

#[unsafe(link_section = ".stack.others")]
static mut STACKS: [Stack<STACK_PAGES>; cpus::LIMIT - 1] = [const { Stack::new() }; _];

/// In blocks of 1 GiB: the devices of `virt`, and then the 255 GiB where it has its memory.
const fn identity_map() -> InitialPagetable {
    const BLOCK: usize = 1;
    const ACCESSED: usize = 1 << 10;
    const NEVER_EXECUTE: usize = 3 << 53;
    const INNER_SHAREABLE: usize = 3 << 8;
    // Attribute 0 of `aarch64-rt`'s MAIR is device memory, and 1 is normal memory.
    const NORMAL: usize = 1 << 2;

    let mut table = [0; 512];
    table[0] = BLOCK | ACCESSED | NEVER_EXECUTE;
    let mut gibibyte = 1;
    while gibibyte < 256 {
        table[gibibyte] = gibibyte << 30 | BLOCK | ACCESSED | INNER_SHAREABLE | NORMAL;
        gibibyte += 1;
    }
    InitialPagetable(table)
}

fn enter(_: u64, _: u64, _: u64, _: u64) -> ! {
    TPIDR_EL1.set(0);
    let id = HardwareId(MPIDR_EL1.get() as usize & AFFINITY);
    // SAFETY: only the first CPU enters here, and the tree lies below the kernel's image.
    unsafe { crate::main(id, ptr::with_exposed_provenance(DEVICE_TREE)) }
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
    unsafe { start_core::<Hvc, _, _>(affinity as u64, &raw mut STACKS[cpu.index() - 1], enter) }
        .unwrap_or_else(|error| panic!("CPU {cpu} does not start: {error}"));
}
