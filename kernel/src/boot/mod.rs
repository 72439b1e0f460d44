//! Brings up the machine, in dependency order.

mod pvh;

use core::arch::global_asm;
use core::fmt::Display;

use arrayvec::ArrayString;
use lab::job::{COMMAND_LINE_LIMIT, Exit, Setup};
use slub::Options;
use smp::{Cpu, Topology};
use spin::Once;

use self::pvh::StartInfo;
use crate::memory::{self, BootMemory};
use crate::{exit, interrupts, jobs, sched};

/// A CPU's own stack, on which it schedules, idles and takes interrupts between threads.
const CPU_STACK_BYTES: u64 = 32 << 10;

global_asm!(include_str!("entry.s"), main = sym boot_cpu, options(att_syntax));
global_asm!(include_str!("runtime.s"));

static COMMAND_LINE: Once<ArrayString<COMMAND_LINE_LIMIT>> = Once::new();
static JOB: Once<&[u8]> = Once::new();

extern "C" fn boot_cpu(info: &'static StartInfo) -> ! {
    require(info.is_supported().then_some(()).ok_or("the loader gave no PVH memory map"));
    let (setup, job) = require(Setup::decode(info.initrd()));
    JOB.call_once(|| job);
    let options = require(Options::parse(command_line(info)));

    // SAFETY: this is the loader's memory map. Above the kernel's image, only the initrd is in use.
    let mut ram = unsafe { BootMemory::new(info.usable_memory(), info.initrd()) };
    interrupts::prepare(Cpu::BOOT, &mut ram);
    interrupts::load(Cpu::BOOT);
    // SAFETY: `entry.s` has mapped the first 4 GiB, with the tables, and interrupts are masked.
    unsafe { smp::init(require(Topology::discover(info.rsdp()))) };
    memory::map_all(&mut ram);

    for cpu in Cpu::all().skip(1) {
        interrupts::prepare(cpu, &mut ram);
        // SAFETY: the stack is new, nothing is allocated from the first mebibyte, and the top page
        // table is part of the kernel's image.
        require(unsafe { smp::start(cpu, ram.take_stack(CPU_STACK_BYTES), other_cpu) });
    }
    // With interrupts on, the heap treats this code as a task that may block. No timer is running
    // yet.
    smp::interrupts::enable();
    memory::start_heap(ram, setup, options);
    sched::start(|| jobs::run(JOB.wait()))
}

fn other_cpu() -> ! {
    interrupts::load(Cpu::current());
    sched::run()
}

/// A static copy of the command line, because the heap's options borrow from it.
fn command_line(info: &StartInfo) -> &'static str {
    let copy = ArrayString::from(info.command_line()).map_err(|_| "the command line is too long");
    COMMAND_LINE.call_once(|| require(copy))
}

fn require<T>(result: Result<T, impl Display>) -> T {
    result.unwrap_or_else(|error| exit::fail(Exit::Failed, error))
}
