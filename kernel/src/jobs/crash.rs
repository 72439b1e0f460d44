//! Goes wrong on purpose, on the last CPU, to show how that is reported.

use core::arch::asm;
use core::hint::black_box;

use lab::job::Crash;
use slub::{CacheFlags, CacheSpec, Gfp};
use smp::Cpu;
use x86_64::VirtAddr;
use x86_64::instructions::tables::lidt;
use x86_64::structures::DescriptorTablePointer;

use super::{Outcome, audit};
use crate::memory::HEAP;
use crate::{exit, sched};

pub fn run(how: Crash) -> Outcome {
    let last_cpu = Cpu::all().last().unwrap_or(Cpu::BOOT);
    audit::audited(|| sched::pinned_to(last_cpu, || go_wrong(how)))
}

fn go_wrong(how: Crash) -> Outcome {
    match how {
        Crash::Panic => panic!("this panic was asked for"),
        Crash::PageFault => write_to_null(),
        Crash::StackOverflow => recurse(),
        Crash::TripleFault => fault_without_handlers(),
        Crash::Hang => exit::halt(),
        Crash::Leak => _ = HEAP.kmalloc(3000, Gfp::KERNEL)?,
        Crash::UseAfterFree => write_after_free()?,
    }
    Ok(())
}

fn write_after_free() -> Outcome {
    let cache = HEAP.create_cache(CacheSpec::new("victim", 32).flags(CacheFlags::DEBUG))?;
    let object = cache.alloc(Gfp::KERNEL)?;
    // SAFETY: the object is live until it is freed. The write then hits only poison, in a slab that
    // the cache keeps.
    unsafe {
        cache.free(object);
        object.add(4).write_volatile(0);
    }
    cache.validate();
    Ok(())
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
