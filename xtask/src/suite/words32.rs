//! The property tests with 32-bit words, as a static i686 program.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use slub_tools::Installation;
use slub_tools::debian::{self, Bundle, Dependencies, Version};
use slub_tools::output::note;
use slub_tools::subprocess::output;

use crate::checkout::Checkout;
use crate::cross::{Library, Rust};
use crate::workspace;

const TARGET: &str = "i686-unknown-linux-gnu";
/// How an ELF file with 32-bit addresses begins.
const ELF32: &[u8] = b"\x7fELF\x01";

/// Builds the tests, and returns the command that runs them.
pub fn properties() -> Result<Command> {
    let program = build()?;
    let is_32_bit = fs::read(&program)?.starts_with(ELF32);
    ensure!(is_32_bit, "{} does not have 32-bit words", program.display());
    if output(Command::new(&program).arg("--list")).is_ok() {
        return Ok(Command::new(program));
    }
    note("This machine cannot run i686 programs, so QEMU does.");
    emulated(&program)
}

fn build() -> Result<PathBuf> {
    let mut rustflags = vec!["-Ctarget-feature=+crt-static".to_owned()];
    let folders = c_library_folders()?;
    rustflags.extend(folders.iter().map(|folder| format!("-Clink-arg=-B{}", folder.display())));

    let mut cargo = Rust::Current.cargo(TARGET, Library::Std, "test")?;
    cargo.args(["--package=slub-tests", "--test=properties"]).stderr(Stdio::inherit());
    workspace::test_program(cargo.env("CARGO_ENCODED_RUSTFLAGS", rustflags.join("\x1f")))
}

/// Where the 32-bit C library and GCC's runtime are, unless the C compiler has its own.
fn c_library_folders() -> Result<Vec<PathBuf>> {
    let ask_cc = |question: &str| {
        output(Command::new("cc").args(["-m32", question])).map(|answer| answer.trim().to_owned())
    };
    // Where it has no 32-bit file, the compiler names the 64-bit one, or repeats the name.
    let has = |file: &str| {
        let path = ask_cc(&format!("-print-file-name={file}"));
        path.is_ok_and(|path| fs::read(path).is_ok_and(|bytes| bytes.starts_with(ELF32)))
    };
    if has("crt1.o") && has("crtbeginT.o") {
        return Ok(Vec::new());
    }
    let gcc = ask_cc("-dumpversion")?;
    let bundle = Bundle {
        name: &format!("i686-libraries-gcc-{gcc}"),
        packages: &["libc6-dev-i386", &format!("lib32gcc-{gcc}-dev")],
        version: Version::Newest,
        dependencies: Dependencies::Skip,
    };
    let root = bundle.unpack(&Checkout.cache_dir()?)?;
    Ok(vec![root.join("usr/lib32"), root.join(format!("usr/lib/gcc/x86_64-linux-gnu/{gcc}/32"))])
}

fn emulated(program: &Path) -> Result<Command> {
    let root = debian::unpack(&Checkout.cache_dir()?, "qemu-user", Dependencies::Missing)?;
    let mut qemu = Command::new(root.join("usr/bin/qemu-i386"));
    qemu.env("LD_LIBRARY_PATH", debian::library_path(&root)?).arg(program);
    Ok(qemu)
}
