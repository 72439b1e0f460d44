//! Goes wrong on purpose, on the last CPU, to show how that is reported.

use core::arch::asm;
use core::hint::black_box;

use lab::job::Crash;
use smp::Cpu;
use x86_64::VirtAddr;
use x86_64::instructions::tables::lidt;
use x86_64::structures::DescriptorTablePointer;

use super::Outcome;
use crate::{exit, sched};

pub fn run(how: Crash) -> Outcome {
    sched::pinned_to(Cpu::all().last().unwrap_or(Cpu::BOOT), || match how {
        Crash::Panic => panic!("this panic was asked for"),
        Crash::PageFault => write_to_null(),
        Crash::StackOverflow => recurse(),
        Crash::TripleFault => fault_without_handlers(),
        Crash::Hang => exit::halt(),
    });
    Err("the crash did not happen".into())
}

#[inline(never)]
fn write_to_null() {
    // SAFETY: the page at null is not mapped, so nothing is written.
    unsafe { asm!("mov byte ptr [0], 0") };
}

fn recurse() {
    let frame = black_box([0_u8; 256]);
    if black_box(true) {
        recurse();
    }
    black_box(&frame);
}

fn fault_without_handlers() {
    // SAFETY: the machine resets before any other code can run on this CPU.
    unsafe {
        lidt(&DescriptorTablePointer { limit: 0, base: VirtAddr::zero() });
        asm!("ud2");
    }
}
