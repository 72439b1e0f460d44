//! Exceptions, and the GIC, whose software-generated interrupts are the IPIs.

use core::ptr::NonNull;

use aarch64_cpu::asm::barrier;
use aarch64_cpu::registers::{ESR_EL1, FAR_EL1, Readable};
use aarch64_rt::{ExceptionHandlers, RegisterStateRef, exception_handlers};
use arm_gic::gicv3::{GicCpuInterface, GicV3, SgiTarget, SgiTargetGroup};
use arm_gic::{IntId, InterruptGroup, UniqueMmioPointer};
use fdt::Fdt;
use spin::Once;
use spin::mutex::SpinMutex;

use super::cpu::this_cpu;
use crate::cpus::{self, HardwareId};
use crate::{platform, tick};

const IPI: IntId = IntId::sgi(0);
const VIRTUAL_TIMER: IntId = IntId::ppi(11);

static GIC: Once<SpinMutex<GicV3<'static>>> = Once::new();

/// # Safety
/// It must be called once, with this machine's tree.
pub(super) unsafe fn init(tree: &Fdt<'_>) {
    let node = tree.find_compatible(&["arm,gic-v3"]).expect("the machine has a GICv3");
    let base = |index| {
        let reg = node.reg().and_then(|mut regs| regs.nth(index));
        reg.and_then(|reg| NonNull::new(reg.starting_address.cast_mut())).expect("it has registers")
    };
    // SAFETY: these are the distributor and the redistributors, mapped as devices and ours alone.
    let gic = unsafe {
        GicV3::new(UniqueMmioPointer::new(base(0).cast()), base(1).cast(), cpus::count())
    };
    let mut gic = gic.expect("the GIC is of version 3 or 4");
    gic.setup(0);
    GIC.call_once(|| SpinMutex::new(gic));
}

/// On `virt`, the redistributors are in the order of the CPU numbers.
pub fn init_this_cpu() {
    let (mut gic, cpu) = (GIC.wait().lock(), this_cpu().index());
    gic.init_cpu(cpu);
    for interrupt in [IPI, VIRTUAL_TIMER] {
        gic.enable_interrupt(interrupt, Some(cpu), true).expect("each CPU has a redistributor");
    }
    GicCpuInterface::set_priority_mask(0xff);
    GicCpuInterface::enable_group1(true);
}

pub fn send_ipi(HardwareId(affinity): HardwareId) {
    let [affinity0, affinity1, affinity2, _, affinity3, ..] = affinity.to_le_bytes();
    let target = SgiTarget::List { affinity3, affinity2, affinity1, target_list: 1 << affinity0 };
    // Without this, the interrupt could arrive before the request that it announces.
    barrier::dsb(barrier::ISHST);
    GicCpuInterface::send_sgi(IPI, target, SgiTargetGroup::CurrentGroup1).expect("it is an SGI");
    barrier::isb(barrier::SY);
}

struct Exceptions;
exception_handlers!(Exceptions);

impl ExceptionHandlers for Exceptions {
    extern "C" fn irq_current(_: RegisterStateRef<'_>) {
        let group = InterruptGroup::Group1;
        let Some(interrupt) = GicCpuInterface::get_and_acknowledge_interrupt(group) else { return };
        // Without this, the handler's reads could come before the acknowledgement.
        barrier::dsb(barrier::SY);
        match interrupt {
            IPI => platform::on_ipi(),
            VIRTUAL_TIMER => tick::on_timer(),
            _ => panic!("unexpected interrupt {interrupt:?}"),
        }
        GicCpuInterface::end_interrupt(interrupt, group);
    }

    extern "C" fn sync_current(state: RegisterStateRef<'_>) {
        panic!("trap at {:#x}: ESR {:#x}, address {:#x}", state.elr, ESR_EL1.get(), FAR_EL1.get());
    }
}
