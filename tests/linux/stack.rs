//! A kernel thread has 16 KiB of stack, and Linux warns of any C function whose frame exceeds 2 KiB.

use std::path::Path;

use crate::run;

/// `sub rsp, imm32`, with which a function makes a frame of 128 bytes or more.
const MAKE_FRAME: [u8; 3] = [0x48, 0x81, 0xec];

#[test]
#[ignore = "builds Linux"]
fn no_function_of_the_allocator_has_a_larger_frame_than_linux_allows() {
    for allocator in ["slub", "slub-sheaves"] {
        run(&["-smp", "1", "--allocator", allocator], "true").success();
        let linux = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("linux");
        let code = std::fs::read(linux.join(format!("standard/{allocator}.rust.o")));
        let code = code.unwrap();
        let frames = code.windows(7).filter_map(|bytes| bytes.strip_prefix(&MAKE_FRAME));
        let largest = frames.map(|size| u32::from_le_bytes(size.try_into().unwrap())).max();
        assert!(largest.unwrap() <= 2048, "{allocator}: {largest:?}");
    }
}
