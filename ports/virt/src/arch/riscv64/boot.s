# Every hart starts here, with its id in a0. The first also has the device tree in a1.
#
# A hart's CPU number is its place in the order of arrival. It is not passed through `hart_start`,
# because old firmware can release a hart before it has stored that call's arguments.

.pushsection .text.entry, "ax"
.option push
.option arch, +a
.global entry
entry:
    la t0, trap_entry
    csrw stvec, t0

    la t0, arrivals
    li t1, 1
    amoadd.w.aqrl tp, t1, (t0)

    la sp, stacks
    addi t0, tp, 1
    slli t0, t0, {stack_shift}
    add sp, sp, t0
    bnez tp, 2f

    la t0, bss_start
    la t1, bss_end
1:  sd zero, (t0)
    addi t0, t0, 8
    bltu t0, t1, 1b
2:  tail {enter}
.option pop
.popsection

.pushsection .data
.balign 4
arrivals: .word 0
.popsection

.pushsection .stacks, "aw", @nobits
.balign 16
stacks: .skip {cpus} << {stack_shift}
.popsection
