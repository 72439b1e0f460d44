/* The firmware has the first 2 MiB of memory, and jumps to what follows. */

ENTRY(entry)

SECTIONS {
    . = 0x80200000;
    image_start = .;
    .text : { *(.text.entry) *(.text .text.*) }
    .rodata : ALIGN(4K) { *(.rodata .rodata.* .srodata .srodata.*) }
    .data : ALIGN(4K) { *(.data .data.* .sdata .sdata.*) }
    .bss : ALIGN(4K) {
        bss_start = .;
        *(.bss .bss.* .sbss .sbss.*)
        . = ALIGN(4K);
        bss_end = .;
    }
    .stacks (NOLOAD) : { *(.stacks) }
    image_end = .;

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr) }
}
