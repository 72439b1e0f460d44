//! Switching from one stack to another.

use core::arch::naked_asm;
use core::cell::Cell;
use core::ptr;

/// The registers that a function must preserve.
const SAVED_REGISTERS: usize = 6;

/// A saved execution context: a stack pointer, with the callee-saved registers on top of that
/// stack.
pub struct Context(Cell<*mut usize>);

impl Context {
    /// A place to save a context in.
    pub const fn empty() -> Self {
        Self(Cell::new(ptr::null_mut()))
    }

    /// A context that starts at `entry`.
    ///
    /// # Safety
    /// `stack_top` must be the 16-byte aligned end of an unused stack.
    pub unsafe fn new(stack_top: *mut u8, entry: extern "C" fn() -> !) -> Self {
        // The null frame pointer and return address end a backtrace.
        let mut frame = [0; SAVED_REGISTERS + 2];
        frame[SAVED_REGISTERS] = entry as usize;
        // SAFETY: the caller guarantees an unused stack below `stack_top`, which the frame is
        // written to.
        unsafe {
            let stack_pointer = stack_top.cast::<usize>().sub(frame.len());
            stack_pointer.copy_from(frame.as_ptr(), frame.len());
            Self(Cell::new(stack_pointer))
        }
    }

    /// Saves the running context in `self`, and resumes `other`. It returns when a CPU, perhaps
    /// another, resumes `self`.
    ///
    /// # Safety
    /// Interrupts must be masked. `other` must have been made or saved, and not resumed since.
    pub unsafe fn switch_to(&self, other: &Self) {
        // SAFETY: the caller guarantees that `other` holds a saved frame that has not been resumed.
        unsafe { switch(self.0.as_ptr(), other.0.get()) }
    }
}

#[unsafe(naked)]
unsafe extern "C" fn switch(save: *mut *mut usize, resume: *mut usize) {
    naked_asm!(
        ".irp register, rbp, rbx, r12, r13, r14, r15; push \\register; .endr",
        "mov [rdi], rsp",
        "mov rsp, rsi",
        ".irp register, r15, r14, r13, r12, rbx, rbp; pop \\register; .endr",
        "ret",
    )
}
