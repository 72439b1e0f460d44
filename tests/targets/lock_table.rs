//! A program that does use `portable-atomic`'s global table of locks on RISC-V, to show that the
//! search for that table finds it.

#![no_std]
#![no_main]

use core::panic::PanicInfo;

use portable_atomic::{AtomicU128, Ordering};

#[unsafe(no_mangle)]
extern "C" fn _start(double_word: &AtomicU128) {
    double_word.add(1, Ordering::AcqRel);
}

#[panic_handler]
fn panic(_: &PanicInfo<'_>) -> ! {
    loop {
        core::hint::spin_loop();
    }
}
