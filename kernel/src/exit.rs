//! Ends QEMU, and tells the host how the run went.

use core::fmt::Display;

use lab::job::{EXIT_PORT, Exit, FAILURE_MARK};
use x86_64::instructions::port::Port;
use x86_64::instructions::{hlt, interrupts};

/// Ends the run.
pub fn with(exit: Exit) -> ! {
    // SAFETY: the port is QEMU's `isa-debug-exit`, or nothing at all.
    unsafe { Port::new(EXIT_PORT).write(exit as u8) };
    halt()
}

/// Ends the run, with a cause for the command to give as its error.
pub fn fail(exit: Exit, cause: impl Display) -> ! {
    eprintln!("{FAILURE_MARK}{cause}");
    with(exit)
}

/// Halts this CPU permanently.
pub fn halt() -> ! {
    interrupts::disable();
    loop {
        hlt();
    }
}
