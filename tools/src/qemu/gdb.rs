//! Lets gdb at the kernel.

use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::output;

/// The port that gdb's users expect of QEMU.
const USUAL_PORT: u16 = 1234;

/// Has `qemu` stop before its first instruction, and tells the user how to go on.
pub fn wait_for_it(qemu: &mut Command, image: &Path) -> Result<()> {
    let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port))?.local_addr();
    let address = bind(USUAL_PORT).or_else(|_| bind(0)).context("no port is free for gdb")?;
    qemu.args(["-S", "-gdb", &format!("tcp:{address}")]);
    // The breakpoint is a hardware one, because the loader has yet to copy the kernel.
    output::note(format_args!(
        "QEMU waits for gdb. In another terminal, run:\n\n  \
         gdb '{}' -ex 'target remote {address}' -ex 'thbreak kernel::jobs::run' -ex continue\n",
        image.display().to_string().replace('\'', r"'\''"),
    ));
    Ok(())
}
