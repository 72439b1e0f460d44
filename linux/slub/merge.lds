/* SPDX-License-Identifier: GPL-2.0 */
/* rustc gives each symbol a section, and Linux's linker script knows only the plain ones. */
SECTIONS {
	.text 0 : { *(.text .text.*) }
	.rodata 0 : { *(.rodata .rodata.*) }
	.data 0 : { *(.data .data.*) }
	.bss 0 : { *(.bss .bss.*) }
	/DISCARD/ : { *(.llvmbc .llvmcmd .llvm_addrsig .eh_frame __patchable_function_entries) }
}
