//! What stands in for the board: an entry point, memory, a way out, and a critical section.

use core::arch::{asm, global_asm};
use core::panic::PanicInfo;
use core::slice;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

global_asm!(".global _start", "_start:", "call {}", sym crate::main);
global_asm!(include_str!("../../../kernel/src/boot/runtime.s"));

/// # Safety
/// The arguments must be right for that system call. A fourth is `MAP_PRIVATE | MAP_ANONYMOUS`.
unsafe fn syscall(number: usize, arguments: [usize; 3]) -> usize {
    let result;
    // SAFETY: the caller vouches for the call.
    unsafe {
        asm!(
            "syscall",
            inout("rax") number => result,
            in("rdi") arguments[0], in("rsi") arguments[1], in("rdx") arguments[2],
            in("r10") 0x22, in("r8") -1, in("r9") 0,
            out("rcx") _, out("r11") _,
        );
    }
    result
}

pub fn read_word() -> usize {
    let mut word = 0_usize;
    // SAFETY: `read` fills the word.
    unsafe { syscall(0, [0, (&raw mut word).expose_provenance(), size_of::<usize>()]) };
    word
}

pub fn write_words(words: [usize; 2]) {
    // SAFETY: `write` reads the words.
    unsafe { syscall(1, [1, words.as_ptr().expose_provenance(), size_of_val(&words)]) };
}

/// `len` bytes at an address that is the same in every run, and aligned to any block of pages.
pub fn map(len: usize) -> &'static mut [u8] {
    const START: usize = 1 << 32;
    // SAFETY: `mmap` takes the address as a hint, so it replaces nothing.
    if unsafe { syscall(9, [START, len, 3]) } != START {
        exit(2);
    }
    // SAFETY: the mapping is new, and is never unmapped.
    unsafe { slice::from_raw_parts_mut(core::ptr::with_exposed_provenance_mut(START), len) }
}

pub fn exit(status: usize) -> ! {
    loop {
        // SAFETY: `exit` takes any number.
        unsafe { syscall(60, [status, 0, 0]) };
    }
}

#[panic_handler]
fn panic(_: &PanicInfo<'_>) -> ! {
    exit(1)
}

struct InterruptFlag;
critical_section::set_impl!(InterruptFlag);

static ENABLED: AtomicBool = AtomicBool::new(true);

// SAFETY: the process has one thread, and no signal handler.
unsafe impl critical_section::Impl for InterruptFlag {
    unsafe fn acquire() -> bool {
        ENABLED.swap(false, SeqCst)
    }

    unsafe fn release(were_on: bool) {
        ENABLED.store(were_on, SeqCst);
    }
}
