/* The kernel runs where it is loaded, just above the first MiB, which is the firmware's. */

ENTRY(pvh_entry)

SECTIONS {
    . = 1M;
    .text : { *(.text.entry) *(.text .text.*) }
    .note : { KEEP(*(.note.pvh)) }
    .rodata : ALIGN(4K) { *(.rodata .rodata.*) *(.data.rel.ro .data.rel.ro.*) *(.got) }

    /* An emulator slows down stores to a page that also holds code. */
    .data : ALIGN(4K) { *(.data .data.*) }
    .bss : ALIGN(4K) {
        bss_start = .;
        *(.bss .bss.*)
        . = ALIGN(4K);
    }
    image_end = .;

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table .gcc_except_table.*) }
}
