//! The emulator's standard streams and exit status, by semihosting, which needs no driver.

use alloc::vec::Vec;
use core::fmt::{self, Display};
use core::panic::PanicInfo;

use lab::job::{Exit, FAILURE_MARK};
use semihosting::io::{self, Read, Write};

use crate::arch;

/// Standard output.
pub struct Output;

impl fmt::Write for Output {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        io::stdout().and_then(|mut to| to.write_all(text.as_bytes())).map_err(|_| fmt::Error)
    }
}

/// All of standard input.
pub fn read_input() -> io::Result<Vec<u8>> {
    let (mut from, mut input, mut buffer) = (io::stdin()?, Vec::new(), [0; 4096]);
    while let length @ 1.. = from.read(&mut buffer)? {
        input.extend_from_slice(&buffer[..length]);
    }
    Ok(input)
}

/// Ends the run.
pub fn exit(exit: Exit) -> ! {
    semihosting::process::exit(exit.status())
}

/// Ends the run, with a cause for the command to give as its error.
pub fn fail(cause: impl Display) -> ! {
    semihosting::eprintln!("{FAILURE_MARK}{cause}");
    exit(Exit::Failed)
}

#[panic_handler]
fn panic(panic: &PanicInfo<'_>) -> ! {
    arch::mask_interrupts();
    semihosting::eprintln!("CPU {} {panic}", arch::this_cpu());
    exit(Exit::Crashed)
}
