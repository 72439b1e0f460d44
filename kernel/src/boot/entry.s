// From the PVH entry point to Rust. The loader leaves the CPU in 32-bit protected mode, without
// paging, and with the address of its start info in EBX.

.set PRESENT_WRITABLE, 0x03
.set HUGE, 0x80
.set CR0_ON, (1 << 31) | (1 << 16) | (1 << 5) | (1 << 1) | 1 // PG, WP, NE, MP, PE
.set CR4_ON, (1 << 10) | (1 << 9) | (1 << 5)                 // OSXMMEXCPT, OSFXSR, PAE
.set EFER, 0xc0000080
.set EFER_LONG_MODE, 1 << 8

.pushsection .note.pvh, "a", @note
.balign 4
    .long 4, 8, 18 // XEN_ELFNOTE_PHYS32_ENTRY
    .asciz "Xen"
    .quad pvh_entry
.popsection

.pushsection .text.entry, "ax"
.global pvh_entry
.code32
pvh_entry:
    cld
    movl $bss_start, %edi
    movl $image_end, %ecx
    subl %edi, %ecx
    shrl $2, %ecx
    xorl %eax, %eax
    rep stosl

    // Map the first 4 GiB one to one, in pages of 2 MiB.
    movl $boot_level3 + PRESENT_WRITABLE, boot_level4
    .irp gib, 0, 1, 2, 3
    movl $boot_level2 + \gib * 4096 + PRESENT_WRITABLE, boot_level3 + \gib * 8
    .endr
    movl $HUGE + PRESENT_WRITABLE, %eax
1:  movl %eax, boot_level2(, %ecx, 8)
    incl %ecx
    addl $1 << 21, %eax
    jnc 1b

    // Enable paging and long mode. Enable SSE too, because compiled code may use it anywhere.
    movl $boot_level4, %eax
    movl %eax, %cr3
    movl $CR4_ON, %eax
    movl %eax, %cr4
    movl $EFER, %ecx
    rdmsr
    orl $EFER_LONG_MODE, %eax
    wrmsr
    movl $CR0_ON, %eax
    movl %eax, %cr0
    lgdtl boot_gdt_pointer
    ljmpl $8, $2f

.code64
2:  movl $boot_stack_top, %esp
    movl %ebx, %edi
    xorl %ebp, %ebp
    call {main}
.popsection

.pushsection .rodata
.balign 8
boot_gdt:
    .quad 0
    .quad 0x00af9b000000ffff // 64-bit code
boot_gdt_pointer:
    .word boot_gdt_pointer - boot_gdt - 1
    .long boot_gdt
.popsection

.pushsection .bss
.balign 4096
boot_level4: .skip 4096
boot_level3: .skip 4096
boot_level2: .skip 4 * 4096
    .skip 256 * 1024
boot_stack_top:
.popsection
