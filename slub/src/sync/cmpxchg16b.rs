//! x86-64's double-width compare-and-swap. By hand, it can do without `lock`.

#![forbid(unsafe_code)]

/// Runs `$instruction`, a `cmpxchg16b` whose address is in `r9`, and says whether it swapped. It jumps
/// on the instruction's own flag.
#[rustversion::since(1.87)]
macro_rules! cmpxchg16b {
    ($($operands:tt)*) => {'swap: {
        $crate::sync::swap_then!($($operands)*; "jne {failed}", failed = label {
            $crate::compat::cold_path();
            break 'swap false;
        });
        true
    }};
}

/// The same for a compiler that cannot jump out of `asm!`.
#[rustversion::before(1.87)]
macro_rules! cmpxchg16b {
    ($($operands:tt)*) => {{
        let swapped: u8;
        $crate::sync::swap_then!($($operands)*; "sete r10b", out("r10b") swapped);
        swapped != 0
    }};
}

/// The instruction takes the new head in `rbx`, which Rust reserves, so it is swapped in and out by hand.
/// The other operands are pinned, or the compiler might choose `rbx` for one. They count as written, or it
/// might give the head the register of one that it knows to be equal.
macro_rules! swap_then {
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
pub(crate) use {cmpxchg16b, swap_then};
