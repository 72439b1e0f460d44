//! Starting the other CPUs.

use core::arch::global_asm;
use core::mem::offset_of;
use core::time::Duration;
use core::{fmt, ptr};

use x86_64::VirtAddr;
use x86_64::registers::control::{Cr0, Cr3, Cr4, Efer, EferFlags};

use crate::{Cpu, CpuSet, apic, clock, cpu, wait};

/// Where the trampoline runs: a page that real mode can reach.
const TRAMPOLINE: usize = 0x8000;
const ARGS: usize = TRAMPOLINE + 0x800;
/// Generous, because the host decides when a virtual CPU runs.
const START_TIMEOUT: Duration = Duration::from_secs(20);

/// The arguments that the trampoline passes to a starting CPU.
#[repr(C)]
struct StartupArgs {
    cr0: u64,
    cr3: u64,
    cr4: u64,
    efer: u64,
    stack: VirtAddr,
    ap_main: extern "C" fn(*const StartupArgs) -> !,
    cpu: Cpu,
    entry: fn() -> !,
}

global_asm!(
    include_str!("trampoline.s"),
    BASE = const TRAMPOLINE,
    ARGS = const ARGS,
    CR0 = const offset_of!(StartupArgs, cr0),
    CR3 = const offset_of!(StartupArgs, cr3),
    CR4 = const offset_of!(StartupArgs, cr4),
    EFER = const offset_of!(StartupArgs, efer),
    STACK = const offset_of!(StartupArgs, stack),
    AP_MAIN = const offset_of!(StartupArgs, ap_main),
    options(att_syntax),
);

unsafe extern "C" {
    static smp_trampoline: u8;
    static smp_trampoline_end: u8;
}

/// The CPUs that [`start`] has started.
static STARTED: CpuSet = CpuSet::empty();

/// A CPU did not answer.
#[derive(Debug)]
pub struct StartError(Cpu);

impl fmt::Display for StartError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CPU {} did not start within {START_TIMEOUT:?}", self.0)
    }
}

impl core::error::Error for StartError {}

/// The boot CPU, and those started since.
pub(crate) fn started() -> impl Iterator<Item = Cpu> {
    [Cpu::BOOT].into_iter().chain(STARTED.iter())
}

/// Starts `cpu` at `entry`, with its GS base and APIC set up and interrupts masked.
///
/// # Safety
/// Only the boot CPU may call this, once for each other CPU, with its interrupt table loaded.
/// `stack` must be the top of a stack that nothing else uses. The page at 0x8000 must be unused
/// and mapped one to one, and the top page table must lie below 4 GiB.
pub unsafe fn start(cpu: Cpu, stack: VirtAddr, entry: fn() -> !) -> Result<(), StartError> {
    let args = StartupArgs {
        cr0: Cr0::read_raw(),
        cr3: Cr3::read().0.start_address().as_u64(),
        cr4: Cr4::read_raw(),
        efer: (Efer::read() - EferFlags::LONG_MODE_ACTIVE).bits(),
        stack,
        ap_main,
        cpu,
        entry,
    };
    let code = &raw const smp_trampoline;
    let length = (&raw const smp_trampoline_end).addr() - code.addr();
    // SAFETY: the caller guarantees that the page is unused, the previous CPU has left it, and
    // `cpu` is not running.
    unsafe {
        code.copy_to(ptr::with_exposed_provenance_mut(TRAMPOLINE), length);
        ptr::with_exposed_provenance_mut::<StartupArgs>(ARGS).write_volatile(args);
        apic::send_init(cpu);
    }
    let deadline = clock::now() + START_TIMEOUT;
    while !STARTED.contains(cpu) {
        if clock::now() > deadline {
            return Err(StartError(cpu));
        }
        // SAFETY: the trampoline is in place. A CPU that has started ignores a repeat.
        unsafe { apic::send_startup(cpu, (TRAMPOLINE >> 12) as u8) };
        wait::nap();
    }
    Ok(())
}

extern "C" fn ap_main(args: *const StartupArgs) -> ! {
    // SAFETY: the trampoline passes the arguments that `start` wrote for this CPU, and leaves
    // interrupts masked. The page tables are the boot CPU's, in which the APIC is mapped.
    let (cpu, entry) = unsafe {
        let StartupArgs { cpu, entry, .. } = args.read();
        cpu::enter(cpu);
        apic::enable();
        (cpu, entry)
    };
    STARTED.insert(cpu);
    apic::wake(Cpu::BOOT);
    entry()
}
