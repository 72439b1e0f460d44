//! Waits for this guest's turn, where the host times several. `xtask/src/bench/gate.rs` is the
//! other end.

use core::time::Duration;

use x86_64::instructions::port::Port;

/// The second serial port. If there is none, its status reads as all ones.
const DATA: u16 = 0x2f8;
const STATUS: u16 = 0x2fd;
const HAS_INPUT: u8 = 1 << 0;

/// Tells the host that the workload is next, and sleeps until it answers.
pub fn wait() {
    let (mut data, mut status) = (Port::<u8>::new(DATA), Port::<u8>::new(STATUS));
    // SAFETY: a serial port cannot reach memory.
    unsafe {
        data.write(0);
        while status.read() & HAS_INPUT == 0 {
            smp::timer::nap(Duration::from_millis(4));
        }
        data.read();
    }
}
