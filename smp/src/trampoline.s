// Takes a CPU from real mode straight to long mode. It runs from a copy at the address BASE, and
// finds a `StartupArgs` at the address ARGS.

.pushsection .rodata.trampoline, "a"
.global smp_trampoline, smp_trampoline_end

.code16
smp_trampoline:
    cli
    cld
    xorw %ax, %ax
    movw %ax, %ds
    movw %ax, %es
    movw %ax, %ss
    lgdtl {BASE} + (.Lgdt_pointer - smp_trampoline)

    // Adopt the boot CPU's modes and page tables. Setting CR0 turns them all on.
    movl {ARGS} + {CR4}, %eax
    movl %eax, %cr4
    movl {ARGS} + {CR3}, %eax
    movl %eax, %cr3
    movl $0xc0000080, %ecx
    movl {ARGS} + {EFER}, %eax
    xorl %edx, %edx
    wrmsr
    movl {ARGS} + {CR0}, %eax
    movl %eax, %cr0
    ljmpl $8, ${BASE} + (.Llong_mode - smp_trampoline)

.code64
.Llong_mode:
    movq {ARGS} + {STACK}, %rsp
    movl ${ARGS}, %edi
    xorl %ebp, %ebp
    callq *{ARGS} + {AP_MAIN}

.balign 8
.Lgdt:
    .quad 0
    .quad 0x00af9b000000ffff // 64-bit code
.Lgdt_pointer:
    .word .Lgdt_pointer - .Lgdt - 1
    .long {BASE} + (.Lgdt - smp_trampoline)
smp_trampoline_end:
.popsection
