//! One run of the guest in QEMU.
//!
//! The kernel logs to the serial port, and a shell has a virtio console. A script's output, errors
//! and status each have a virtio port, which passes bytes unchanged. `linux/guest/init.sh` is the
//! other end.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use slub_tools::qemu::machine::Machine;
use slub_tools::qemu::{self, Process};

use super::log;
use crate::checkout::Checkout;
use crate::linux::Kernel;

/// Every message is logged, whatever a script asks for, and whatever is fatal ends the machine. The
/// allocator starts before the console does, so only an early console can show why it has failed to.
const COMMAND_LINE: &str = "console=ttyS0 earlycon=uart,io,0x3f8 ignore_loglevel printk.devkmsg=on \
    panic=-1 oops=panic softlockup_panic=1 sysctl.kernel.hung_task_panic=1 \
    sysctl.kernel.panic_on_rcu_stall=1 no_timer_check";

/// In the order of their numbers, from 1.
const PORTS: [&str; 3] = ["output", "errors", "status"];

pub struct Session<'a> {
    pub kernel: &'a Kernel,
    pub machine: &'a Machine,
    pub initramfs: Vec<u8>,
    pub append: String,
    pub timeout: Option<Duration>,
    pub is_interactive: bool,
}

/// What a run left behind.
pub struct Ending {
    pub log: String,
    /// The job's, if the guest came to its end.
    status: Option<u8>,
    /// The limit, if the guest was stopped at it.
    timeout: Option<Duration>,
}

impl Session<'_> {
    /// Runs the guest until it stops, and passes on its output as it comes.
    pub fn run(&self) -> Result<Ending> {
        // QEMU runs in this folder, so that no path needs its escaping.
        let folder = tempfile::tempdir()?;
        let dir = folder.path();
        fs::write(dir.join("initrd"), &self.initramfs)?;
        let (mut output, mut errors) = (follow(&dir.join(PORTS[0]))?, follow(&dir.join(PORTS[1]))?);
        let spawn = if self.is_interactive { Process::spawn_on_terminal } else { Process::spawn };
        let qemu = spawn(self.command()?.current_dir(dir))?;

        let exit = thread::scope(|scope| {
            let waiter = scope.spawn(|| qemu.wait(self.timeout));
            loop {
                let is_over = waiter.is_finished();
                // A reader that has gone, such as `head`, is no reason to miss the verdict.
                let _ = io::copy(&mut errors, &mut io::stderr());
                let _ = io::copy(&mut output, &mut io::stdout()).and_then(|_| io::stdout().flush());
                if is_over {
                    return waiter.join().expect("waiting does not panic");
                }
                thread::sleep(Duration::from_millis(20));
            }
        })?;
        if let Some(exit) = exit.filter(|exit| !exit.success()) {
            bail!("QEMU failed ({exit})");
        }
        let log = fs::read(dir.join("log")).context("QEMU did not start")?;
        Ok(Ending {
            log: String::from_utf8_lossy(&log).replace('\r', ""),
            status: fs::read_to_string(dir.join(PORTS[2]))?.trim().parse().ok(),
            timeout: self.timeout.filter(|_| exit.is_none()),
        })
    }

    fn command(&self) -> Result<Command> {
        let mut qemu = qemu::command(&Checkout)?;
        self.machine.describe(&mut qemu);
        qemu.arg("-kernel").arg(self.kernel.image()).args(["-initrd", "initrd"]);
        qemu.args(["-append", &format!("{COMMAND_LINE} {}", self.append), "-serial", "file:log"]);
        qemu.args(["-device", "virtio-serial-pci"]);
        if self.is_interactive {
            qemu.args(["-chardev", "stdio,id=shell,signal=off"]);
            qemu.args(["-device", "virtconsole,chardev=shell,nr=0"]);
        } else {
            qemu.stdin(Stdio::null()).stdout(Stdio::null());
        }
        for (number, port) in (1..).zip(PORTS) {
            qemu.args(["-chardev", &format!("file,id={port},path={port},append=on")]);
            qemu.args(["-device", &format!("virtserialport,chardev={port},nr={number}")]);
        }
        qemu.args(&self.machine.raw);
        Ok(qemu)
    }
}

/// Makes an empty file, to be read as QEMU appends to it.
fn follow(path: &Path) -> Result<File> {
    fs::write(path, "")?;
    Ok(File::open(path)?)
}

impl Ending {
    /// The job's status, unless the kernel has complained or did not get to the end.
    pub fn verdict(&self) -> Result<u8> {
        if let Some(complaints) = log::from_first_complaint(&self.log) {
            bail!("Linux reported a fault:\n{complaints}");
        }
        let end = log::last_lines(&self.log);
        match (self.timeout, self.status) {
            (Some(limit), _) => bail!(
                "Linux did not finish in {} s, which --timeout changes. Its log ends:\n{end}",
                limit.as_secs()
            ),
            (None, None) => bail!("Linux stopped before its job had ended. Its log ends:\n{end}"),
            (None, Some(status)) => Ok(status),
        }
    }
}
