//! x86-64's double-width compare-and-swap. By hand, it can do without `lock`, and leaves its outcome in
//! the flags, which saves the caller registers.

#![forbid(unsafe_code)]

/// Runs `$instruction`, a `cmpxchg16b` whose address is in `r9`, and says whether it swapped.
///
/// The instruction takes the new head in `rbx`, which Rust reserves, so it is swapped in and out by hand.
/// The other operands are pinned, or the compiler might choose `rbx` for one. They count as written, or it
/// might give the head the register of one that it knows to be equal.
macro_rules! cmpxchg16b {
    ($instruction:literal, $address:expr, $old:expr, $new:expr) => {
        'swap: {
            #[cfg(not(slub_old_rustc))]
            $crate::sync::cmpxchg16b!($instruction, $address, $old, $new; "jne {failed}", failed = label {
                $crate::compat::cold_path();
                break 'swap false;
            });
            #[cfg(slub_old_rustc)]
            {
                let failed: u8;
                $crate::sync::cmpxchg16b!(
                    $instruction, $address, $old, $new; "setne r10b", out("r10b") failed
                );
                if failed != 0 {
                    $crate::compat::cold_path();
                    break 'swap false;
                }
            }
            true
        }
    };
    ($instruction:literal, $address:expr, $old:expr, $new:expr; $test:literal, $($outcome:tt)*) => {
        core::arch::asm!(
            "xchg rbx, {head}",
            $instruction,
            "xchg rbx, {head}",
            $test,
            head = in(reg) $new.head,
            $($outcome)*,
            inout("r9") $address => _,
            inout("rcx") $new.tag => _,
            inout("rax") $old.head => _,
            inout("rdx") $old.tag => _,
            options(nostack),
        )
    };
}
pub(crate) use cmpxchg16b;
