//! The parts of this kernel that do not involve the heap: boot code, a console, and exit.

use core::arch::global_asm;
use core::fmt::{self, Write};
use core::panic::PanicInfo;

use x86_64::instructions::hlt;
use x86_64::instructions::port::Port;

global_asm!(include_str!("../../../kernel/src/boot/entry.s"), main = sym crate::main, options(att_syntax));
global_asm!(include_str!("../../../kernel/src/boot/runtime.s"));

/// The first byte of the free memory above the kernel's image.
pub fn end_of_kernel() -> *mut u8 {
    unsafe extern "C" {
        static image_end: u8;
    }
    core::ptr::with_exposed_provenance_mut((&raw const image_end).addr())
}

/// QEMU's `debugcon`.
pub struct Console;

impl Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: the port is that device, or nothing at all.
        text.bytes().for_each(|byte| unsafe { Port::new(0xe9).write(byte) });
        Ok(())
    }
}

/// Ends QEMU, with the status 33 for success.
pub fn exit(success: bool) -> ! {
    // SAFETY: the port is QEMU's `isa-debug-exit`, or nothing at all.
    unsafe { Port::<u8>::new(0x501).write(if success { 16 } else { 17 }) };
    loop {
        hlt();
    }
}

#[panic_handler]
fn panic(panic: &PanicInfo<'_>) -> ! {
    let _ = writeln!(Console, "{panic}");
    exit(false)
}
