# Saves the registers that a call may change. Traps do not nest, so `sepc` and `sstatus` keep.

.macro each_register instruction
    .set offset, 0
    .irp register, ra, t0, t1, t2, t3, t4, t5, t6, a0, a1, a2, a3, a4, a5, a6, a7
        \instruction \register, offset(sp)
        .set offset, offset + 8
    .endr
.endm

.pushsection .text.trap, "ax"
.balign 4
.global trap_entry
trap_entry:
    addi sp, sp, -128
    each_register sd
    call {on_trap}
    each_register ld
    addi sp, sp, 128
    sret
.popsection
