//! Two streams to the host, so that a job's output is not mixed with the kernel's log.
//!
//! [`Output`] is the serial port, which the command passes to its standard output. [`Log`] is QEMU's
//! debug console, which goes to standard error.

use core::fmt::{self, Write};
use core::time::Duration;

use smp::SpinLock;
use x86_64::instructions::port::Port;

/// The UART is used as it comes out of reset: setting it up would drop input that is waiting.
const SERIAL_DATA: u16 = 0x3f8;
const SERIAL_STATUS: u16 = 0x3fd;
const HAS_INPUT: u8 = 1 << 0;
const HAS_ROOM: u8 = 1 << 5;
const DEBUG_CONSOLE: u16 = 0xe9;

/// Prints to the job's output, which is for one thread at a time.
macro_rules! print {
    ($($format:tt)*) => { $crate::console::print(format_args!($($format)*)) };
}

/// Like `print!`, with a newline.
macro_rules! println {
    () => { print!("\n") };
    ($($format:tt)*) => { print!("{}\n", format_args!($($format)*)) };
}

/// Prints a line of the log, from any context.
macro_rules! eprintln {
    ($($format:tt)*) => { $crate::console::log(format_args!($($format)*)) };
}

/// The job's output. Writing never fails, and takes no lock.
pub struct Output;

/// The kernel's log. Writing never fails, and takes no lock.
pub struct Log;

impl Write for Output {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            while read(SERIAL_STATUS) & HAS_ROOM == 0 {
                smp::relax();
            }
            write(SERIAL_DATA, byte);
        }
        Ok(())
    }
}

impl Write for Log {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().for_each(|byte| write(DEBUG_CONSOLE, byte));
        Ok(())
    }
}

pub fn print(text: fmt::Arguments<'_>) {
    Output.write_fmt(text).expect("only a `Display` can have failed");
}

/// Writes a whole line, unmixed with those of other CPUs.
pub fn log(line: fmt::Arguments<'_>) {
    static LOCK: SpinLock<()> = SpinLock::new(());
    LOCK.with(|()| writeln!(Log, "{line}")).expect("only a `Display` can have failed");
}

/// Waits for the next byte of the command's standard input.
pub fn read_byte() -> u8 {
    let mut delay = Duration::from_micros(20);
    while read(SERIAL_STATUS) & HAS_INPUT == 0 {
        smp::timer::nap(delay);
        delay = (delay * 2).min(Duration::from_millis(10));
    }
    read(SERIAL_DATA)
}

fn read(port: u16) -> u8 {
    // SAFETY: none of this module's ports can reach memory.
    unsafe { Port::new(port).read() }
}

fn write(port: u16, byte: u8) {
    // SAFETY: none of this module's ports can reach memory.
    unsafe { Port::new(port).write(byte) }
}
