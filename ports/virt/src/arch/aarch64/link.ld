/* QEMU puts the device tree in the first mebibyte of memory. `image.ld` is `aarch64-rt`'s. */

MEMORY { image : ORIGIN = 0x40200000, LENGTH = 32M }

INCLUDE image.ld

image_end = ADDR(.stack) + SIZEOF(.stack);
