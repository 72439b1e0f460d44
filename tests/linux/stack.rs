//! A kernel thread has 16 KiB of stack, and Linux warns of any C function whose frame exceeds 2 KiB.

use std::fs;
use std::path::Path;
use std::process::Command;

use slub_tests::output_of;

use crate::run;

const LARGEST_FRAME: u64 = 2048;

/// Each function of an x86-64 object file, and the bytes of stack that its instructions claim.
fn frames(object: &Path) -> Vec<(String, u64)> {
    let mut objdump = Command::new("objdump");
    objdump.args(["--disassemble", "--demangle", "--no-addresses", "--no-show-raw-insn"]);
    let listing = output_of(objdump.arg(object));
    let frame = |function: &str| {
        let (name, code) = function.split_once(">:\n").unwrap();
        (name.to_owned(), code.lines().map(claimed_by).fold(0, u64::saturating_add))
    };
    listing.split("\n<").skip(1).map(frame).collect()
}

/// How far an instruction can lower the stack pointer. A frame of over a page is made by a loop
/// that lowers it a page at a time, so it counts as one page, which is too much already.
fn claimed_by(instruction: &str) -> u64 {
    let (mnemonic, operands) = instruction.trim().split_once(' ').unwrap_or_default();
    if mnemonic.starts_with("push") {
        return 8;
    }
    let Some(source) = operands.trim().strip_suffix(",%rsp") else { return 0 };
    let constant = source.strip_prefix("$0x").map(|hex| u64::from_str_radix(hex, 16).unwrap());
    match (mnemonic, constant.map(u64::cast_signed)) {
        ("sub", Some(bytes @ 0..)) | ("add" | "and", Some(bytes @ ..0)) => bytes.unsigned_abs(),
        ("sub", None) => u64::MAX,
        _ => 0,
    }
}

#[test]
#[ignore = "builds Linux"]
fn no_function_of_the_allocator_has_a_larger_frame_than_linux_allows() {
    for allocator in ["slub", "slub-sheaves"] {
        run(&["-smp", "1", "--allocator", allocator], "true").success();
        let linux = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("linux");
        let frames = frames(&linux.join(format!("standard/{allocator}.rust.o")));
        let (name, bytes) = frames.iter().max_by_key(|(_, bytes)| bytes).unwrap();
        assert!((1..=LARGEST_FRAME).contains(bytes), "{allocator}: {name} takes {bytes} bytes");
    }
}

#[test]
fn a_large_frame_is_found_and_bytes_that_look_like_one_are_not() {
    let source = "
        fn hold<const N: usize>() { std::hint::black_box(&mut [0_u8; N]); }
        #[no_mangle] fn small() { hold::<1000>() }
        #[no_mangle] fn large() { hold::<2100>() }
        #[no_mangle] fn many_pages() { hold::<100_000>() }
        #[no_mangle] fn lookalike() -> u64 { 0x7fff_ffff_ec81_48 }";
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("planted.rs"), source).unwrap();
    let mut rustc = Command::new("rustc");
    output_of(rustc.current_dir(&folder).args([
        "-O",
        "--crate-type=lib",
        "--emit=obj",
        "planted.rs",
    ]));

    let frames = frames(&folder.path().join("planted.o"));
    let frame = |function: &str| frames.iter().find(|(name, _)| name == function).unwrap().1;
    assert!((1000..1100).contains(&frame("small")), "{frames:?}");
    assert!(frame("large") > LARGEST_FRAME && frame("many_pages") > LARGEST_FRAME, "{frames:?}");
    assert!(frame("lookalike") <= 8, "{frames:?}");
}
