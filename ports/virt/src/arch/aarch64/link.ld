/* QEMU puts the device tree in the first mebibyte of memory. `image.ld` is `aarch64-rt`'s. */

MEMORY { image : ORIGIN = 0x40200000, LENGTH = 14M }

INCLUDE image.ld

/* What `paging.rs` maps from the start: the tree and the image. */
image_start = 0x40000000;
image_end = ORIGIN(image) + LENGTH(image);
