//! The mode of the guest's local APICs, which decides which QEMU can run it.

use std::io::{self, Write};
use std::process::Command;

use anyhow::{Result, ensure};

use super::install::{self, Arch};
use crate::debian::{self, Bundle, Dependencies, Version};
use crate::installation::Installation;

const NEWER_QEMU: Bundle<'_> = Bundle {
    name: "qemu-system-x86-backports",
    packages: &["qemu-system-x86"],
    version: Version::Backport,
    dependencies: Dependencies::Missing,
};
const NEEDS: &str = "--x2apic needs QEMU 9.0 or later";

/// The kernel uses x2APIC mode wherever the CPU offers it.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
#[command(next_help_heading = "Machine")]
pub(crate) struct Apic {
    /// Give the CPUs x2APIC, which takes QEMU 9.0 or later
    #[arg(long)]
    x2apic: bool,
}

impl Apic {
    /// What to add to the model after `-cpu`. With `enforce`, QEMU fails where it would warn.
    pub fn cpu_features(self) -> &'static str {
        if self.x2apic { ",+x2apic,enforce" } else { "" }
    }

    /// As [`install::command`], but one that emulates this APIC.
    pub fn qemu(self, installation: &dyn Installation) -> Result<Command> {
        let is_usual_enough = !self.x2apic
            || install::is_on_path(Arch::X86_64)
                && self.is_emulated_by(install::command(installation)?)?;
        if is_usual_enough {
            return install::command(installation);
        }
        ensure!(debian::is_available(), "{NEEDS} on PATH");
        let root = NEWER_QEMU.unpack(&installation.cache_dir()?)?;
        let qemu = || install::unpacked(&root, Arch::X86_64);
        ensure!(self.is_emulated_by(qemu()?)?, "{NEEDS}, and the one in {} fails", root.display());
        qemu()
    }

    /// Builds a machine with such a CPU, and quits before it runs.
    fn is_emulated_by(self, mut qemu: Command) -> Result<bool> {
        let (commands, mut monitor) = io::pipe()?;
        monitor.write_all(b"quit\n")?;
        qemu.args(["-accel", "tcg", "-cpu", &format!("qemu64{}", self.cpu_features())]);
        qemu.args(["-S", "-monitor", "stdio"]).stdin(commands);
        Ok(qemu.output().is_ok_and(|output| output.status.success()))
    }
}
