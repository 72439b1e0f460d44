//! Tells the plugin of `--mode sharing` where the harness is, by instructions that do nothing.
//!
//! `linux/bench/measure.c` has the same marks, and `bench/plugin/src/instruction.rs` reads them.

/// What this CPU writes from now on is the harness's own memory.
pub const PREPARING: u32 = 0;
/// All of that has been written.
pub const PREPARED: u32 = 1;
/// This CPU starts the rounds of a sample.
pub const BEGIN: u32 = 2;
/// It has done its share of them.
pub const END: u32 = 3;

/// Runs a `nop` that holds `MARK`. The compiler moves no access to shared memory across it.
#[inline(always)]
pub fn mark<const MARK: u32>() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a `nop` does not use its operand.
    unsafe {
        core::arch::asm!(
            "nop dword ptr [rax + rax + {}]",
            const 0x534c_4200 + MARK,
            options(nostack, preserves_flags),
        );
    }
}
