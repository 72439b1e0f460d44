//! Reports a panic or a CPU exception. It takes no lock and allocates nothing.

use core::arch::asm;
use core::fmt::{self, Write};
use core::panic::PanicInfo;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use core::{iter, ptr};

use arrayvec::ArrayString;
use lab::job::{Exit, FRAME_MARK};
use smp::Cpu;
use smp::interrupts;

use crate::console::Log;
use crate::{exit, memory};

const FRAME_LIMIT: usize = 32;
const NO_CPU: usize = usize::MAX;

/// The first CPU to crash.
static REPORTER: AtomicUsize = AtomicUsize::new(NO_CPU);

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    interrupts::disable();
    if is_allocation_failure(info) {
        exit::with(Exit::OutOfMemory);
    }
    let frame_pointer;
    // SAFETY: this only copies a register.
    unsafe { asm!("mov {}, rbp", out(reg) frame_pointer, options(nomem, nostack)) };
    report(format_args!("{info}"), callers(frame_pointer))
}

/// Stable Rust has no handler for a failed `Box::new`, only this panic.
fn is_allocation_failure(info: &PanicInfo<'_>) -> bool {
    let mut start = ArrayString::<64>::new();
    write!(start, "{}", info.message()).is_ok() && start.starts_with("memory allocation of ")
}

/// Prints the cause of the crash and a backtrace, and ends the run. Only the first CPU to crash
/// prints.
pub fn report(what: fmt::Arguments<'_>, frames: impl Iterator<Item = usize>) -> ! {
    let cpu = Cpu::current_or_boot();
    match REPORTER.compare_exchange(NO_CPU, cpu.index(), SeqCst, SeqCst) {
        Ok(_) => {
            // Print the backtrace even if formatting the cause fails.
            let _ = writeln!(Log, "CPU {cpu} {what}");
            let _ = (frames.take(FRAME_LIMIT))
                .try_for_each(|address| writeln!(Log, "{FRAME_MARK}{address:x}"));
        }
        Err(reporter) if reporter != cpu.index() => exit::halt(),
        // The report itself has crashed.
        Err(_) => {}
    }
    exit::with(Exit::Crashed)
}

/// An address within each call instruction that led to the frame at `frame_pointer`.
pub fn callers(mut frame_pointer: usize) -> impl Iterator<Item = usize> {
    iter::from_fn(move || {
        let record = ptr::with_exposed_provenance::<[usize; 2]>(frame_pointer);
        if !frame_pointer.is_multiple_of(size_of::<[usize; 2]>())
            || !memory::is_mapped(frame_pointer)
        {
            return None;
        }
        // SAFETY: the record is aligned, so it lies within the one page that is mapped.
        let [outer, return_address] = unsafe { record.read_volatile() };
        frame_pointer = outer;
        return_address.checked_sub(1)
    })
}
