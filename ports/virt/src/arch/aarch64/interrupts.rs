//! Exceptions, and the GIC, whose software-generated interrupts are the IPIs.

use core::ops::Range;
use core::ptr::{self, NonNull};

use aarch64_cpu::asm::barrier;
use aarch64_cpu::registers::{ESR_EL1, FAR_EL1, Readable};
use aarch64_rt::{ExceptionHandlers, RegisterStateRef, exception_handlers};
use arm_gic::gicv3::{GicCpuInterface, GicRedistributorIterator, GicV3, SgiTarget, SgiTargetGroup};
use arm_gic::{IntId, InterruptGroup, UniqueMmioPointer};
use fdt::Fdt;
use spin::Once;
use spin::mutex::SpinMutex;

use super::{boot, paging};
use crate::cpus::HardwareId;
use crate::{devices, host, platform, tick};

const IPI: IntId = IntId::sgi(0);
const VIRTUAL_TIMER: IntId = IntId::ppi(11);

static GIC: Once<SpinMutex<GicV3<'static>>> = Once::new();

/// # Safety
/// It must be called once, with this machine's tree.
pub(super) unsafe fn init(tree: &Fdt<'_>) {
    let mut bases = None;
    devices::for_each(tree, &mut |device| {
        if bases.is_none() && super::is_compatible(device, &["arm,gic-v3"]) {
            let mut registers = device.addresses().map(base_of);
            bases = registers.next().zip(registers.next());
        }
    });
    let Some((distributor, redistributors)) = bases else {
        host::fail("the device tree has no GICv3 whose `status` is okay");
    };
    // SAFETY: these are the distributor and the redistributors, mapped as devices and ours alone.
    let gic = unsafe {
        GicRedistributorIterator::new(redistributors.cast()).map(Iterator::count).and_then(
            |count| {
                GicV3::new(UniqueMmioPointer::new(distributor.cast()), redistributors.cast(), count)
            },
        )
    };
    let mut gic = gic.expect("the GIC is of version 3 or 4");
    let own = own_redistributor(&mut gic);
    gic.setup(own);
    GIC.call_once(|| SpinMutex::new(gic));
}

fn base_of(registers: Range<usize>) -> NonNull<u8> {
    let base = NonNull::new(ptr::with_exposed_provenance_mut(registers.start));
    base.filter(|_| registers.end <= paging::DEVICES.end).unwrap_or_else(|| {
        host::fail(format_args!("the GIC at {:#x} is not among the devices", registers.start))
    })
}

/// A CPU that is not in use has one too, so their numbers are not the CPUs'.
fn own_redistributor(gic: &mut GicV3<'_>) -> usize {
    let HardwareId(affinity) = boot::hardware_id();
    let mut owners = (0..).map_while(|index| gic.gicr_typer(index).ok());
    owners.position(|it| it.core_mpidr() == affinity as u64).expect("each CPU has a redistributor")
}

pub fn init_this_cpu() {
    let mut gic = GIC.wait().lock();
    let cpu = own_redistributor(&mut gic);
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
