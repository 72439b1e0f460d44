//! Numbers the device tree's CPUs from zero, starts them, and wakes them.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

use arrayvec::ArrayVec;
use fdt::Fdt;
use slub::CpuId;
use spin::Once;

use crate::{arch, devices};

/// The most CPUs that are used.
pub const LIMIT: usize = 64;
/// The size of each CPU's stack, which its interrupts share. It has no guard page.
pub const STACK_BYTES: usize = 128 << 10;

/// What the machine calls a CPU: a hart id, or the affinity in an MPIDR. These can have gaps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct HardwareId(pub usize);

/// By CPU number.
static IDS: Once<ArrayVec<HardwareId, LIMIT>> = Once::new();
static ONLINE: AtomicUsize = AtomicUsize::new(0);

/// Makes `boot` CPU 0. The firmware can boot on any of them.
pub fn discover(tree: &Fdt<'_>, boot: HardwareId) {
    let mut ids = ArrayVec::from_iter([boot]);
    devices::for_each(tree, &mut |device| {
        let is_cpu = device.is_under("cpus") && device.node.name.split('@').next() == Some("cpu");
        if !is_cpu || ids.is_full() {
            return;
        }
        let reg = device.node.reg().and_then(|mut reg| reg.next()).expect("a CPU has an id");
        let id = HardwareId(reg.starting_address.addr());
        if id != boot {
            arch::check_enable_method(device);
            ids.push(id);
        }
    });
    IDS.call_once(|| ids);
}

pub fn count() -> usize {
    IDS.wait().len()
}

/// Brings this CPU online, and then the others, one at a time and in order.
pub fn start_all() {
    come_online();
    for cpu in CpuId::all(count()).skip(1) {
        // SAFETY: `ONLINE` has shown that the CPUs before it have started, and it has not.
        unsafe { arch::start_cpu(cpu, IDS.wait()[cpu.index()]) };
        sleep_until(|| ONLINE.load(Acquire) > cpu.index());
    }
}

/// Lets this CPU take interrupts, and tells CPU 0. The heap needs no call.
pub fn come_online() {
    arch::init_this_cpu();
    // SAFETY: a CPU that starts is in no critical section.
    unsafe { arch::unmask_interrupts() };
    ONLINE.fetch_add(1, Release);
    interrupt(CpuId::new(0));
}

/// Sends `cpu` an IPI, which also ends its sleep.
pub fn interrupt(cpu: CpuId) {
    arch::send_ipi(IDS.wait()[cpu.index()]);
}

/// Sleeps until `is_done`. Whoever makes that true must then [`interrupt`] this CPU.
pub fn sleep_until(is_done: impl Fn() -> bool) {
    while !is_done() {
        // A masked interrupt still ends the wait, so none is lost between the test and the wait.
        let were_on = arch::mask_interrupts();
        if !is_done() {
            arch::wait_for_interrupt();
        }
        if were_on {
            // SAFETY: the caller was in no critical section.
            unsafe { arch::unmask_interrupts() };
        }
    }
}
