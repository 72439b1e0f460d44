//! Boots a build of Linux in QEMU, and collects what it printed.

use std::fs;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use slub_tools::qemu::machine::{Accel, Machine};
use slub_tools::qemu::{self, Process};

use super::build::Kernel;
use crate::checkout::Checkout;

/// The longest that one boot may take.
pub const TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// The log is kept quiet because a serial port is slow. The timer check fails on a busy host. A
/// random layout of addresses would change the page tables that a fork copies from boot to boot.
const COMMAND_LINE: &str = "console=ttyS0 loglevel=1 panic=-1 no_timer_check norandmaps";

/// What one boot left behind.
pub struct Boot {
    /// QEMU's exit status.
    pub status: ExitStatus,
    /// What our code in Linux wrote to the debug console.
    pub output: String,
    /// ` with "LINE"` if the log has an oops or a panic, and otherwise empty.
    pub crash_note: String,
}

/// Runs `kernel` on `machine` until it stops.
pub fn boot(kernel: &Kernel, machine: &Machine, initrd: &[u8]) -> Result<Boot> {
    // QEMU runs in this folder, so that no path needs its escaping.
    let dir = tempfile::tempdir()?;
    fs::write(dir.path().join("initrd"), initrd)?;
    let mut qemu = qemu::command(&Checkout)?;
    qemu.current_dir(&dir).stdin(Stdio::null()).stdout(Stdio::null());
    add_arguments(&mut qemu, &kernel.image(), machine);

    let status = Process::spawn(&mut qemu)?.wait(Some(TIMEOUT))?;
    let minutes = TIMEOUT.as_secs() / 60;
    let status = status.with_context(|| format!("Linux did not finish in {minutes} minutes"))?;
    let read = |name| {
        let bytes = fs::read(dir.path().join(name)).context("QEMU did not start")?;
        anyhow::Ok(String::from_utf8_lossy(&bytes).into_owned())
    };
    Ok(Boot { status, output: read("output")?, crash_note: crash_note(&read("console")?) })
}

/// Linux warns of a socket that spans nodes, so a plain count of CPUs gets a socket for each.
pub fn with_sockets(machine: &Machine) -> Result<Machine> {
    let (smp, mut machine) = (machine.smp(), machine.clone());
    if machine.nodes > Some(1) && !smp.to_string().contains('=') {
        machine.smp =
            Some(format!("{0},sockets={0}", smp.cpus()).parse().map_err(anyhow::Error::msg)?);
    }
    Ok(machine)
}

fn add_arguments(qemu: &mut Command, image: &Path, machine: &Machine) {
    machine.describe(qemu);
    qemu.arg("-kernel").arg(image).args(["-initrd", "initrd"]);
    // On a clock that counts instructions, Linux is slow to calibrate the APIC timer, then rejects it.
    let timer = if machine.accel == Accel::Icount { " noapictimer" } else { "" };
    // It also takes a second to calibrate each further CPU's delay loop, which is a tick's instructions.
    let is_slow = machine.accel == Accel::Icount && machine.smp().cpus() > 1;
    let delay = if is_slow { " lpj=4000000 tsc=reliable" } else { "" };
    qemu.args(["-append", &format!("{COMMAND_LINE}{timer}{delay}")]);
    qemu.args(["-serial", "file:console", "-debugcon", "file:output"]).args(&machine.raw);
}

fn crash_note(console: &str) -> String {
    let fatal =
        |line: &&str| ["Oops", "kernel BUG", "Kernel panic"].iter().any(|s| line.contains(s));
    console.lines().find(fatal).map_or(String::new(), |line| format!(" with \"{}\"", line.trim()))
}

#[cfg(test)]
mod tests {
    use lab::script::Shape;

    use super::*;
    use crate::linux::probe;

    fn arguments(machine: &Machine) -> String {
        let mut qemu = Command::new("qemu");
        add_arguments(&mut qemu, Path::new("bzImage"), machine);
        Vec::from_iter(qemu.get_args().map(|argument| argument.to_str().unwrap())).join(" ")
    }

    #[test]
    fn the_probe_boots_on_the_machine_that_its_script_names() {
        let arguments = arguments(&probe::machine(Shape::new(5, 2).unwrap()).unwrap());
        for expected in [
            "-accel tcg,thread=single -cpu qemu64,+cx16 -smp 5,sockets=5 -m 1024M ",
            "id=ram0,size=512M -numa node,nodeid=0,cpus=0-1,memdev=ram0 ",
            "id=ram1,size=512M -numa node,nodeid=1,cpus=2-4,memdev=ram1 ",
            " -device isa-debug-exit,iobase=0xf4",
        ] {
            assert!(arguments.contains(expected), "no {expected:?} in {arguments}");
        }
    }

    #[test]
    fn the_apic_timer_is_off_only_when_instructions_are_counted() {
        let is_off = |accel| arguments(&Machine { accel, ..Machine::default() }).contains("noapic");
        assert_eq!([Accel::Icount, Accel::Tcg].map(is_off), [true, false]);
    }

    #[test]
    fn the_first_fatal_line_of_the_log_is_quoted() {
        assert_eq!(crash_note("reboot: Restarting system\n"), "");
        assert_eq!(crash_note("ok\n Oops: 0002\r\nKernel panic\n"), " with \"Oops: 0002\"");
    }
}
