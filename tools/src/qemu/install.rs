//! Finds QEMU, or unpacks one.

use std::path::Path;
use std::process::Command;
use std::{env, fmt};

use anyhow::{Result, bail};

use crate::debian::{self, Dependencies};
use crate::installation::Installation;

/// The architecture that QEMU emulates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Arch {
    /// x86-64
    #[value(name = "x86_64")]
    X86_64,
    /// 64-bit RISC-V
    Riscv64,
    /// 64-bit Arm
    Aarch64,
}

impl fmt::Display for Arch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::X86_64 => "x86_64",
            Self::Riscv64 => "riscv64",
            Self::Aarch64 => "aarch64",
        })
    }
}

impl Arch {
    fn program(self) -> String {
        format!("qemu-system-{self}")
    }

    fn debian_package(self) -> &'static str {
        match self {
            Self::X86_64 => "qemu-system-x86",
            Self::Riscv64 => "qemu-system-misc",
            Self::Aarch64 => "qemu-system-arm",
        }
    }
}

/// [`command_for`] x86-64.
pub fn command(installation: &dyn Installation) -> Result<Command> {
    command_for(installation, Arch::X86_64)
}

/// QEMU with no default devices and no window, which exits where a machine would reset.
///
/// It is the one on `PATH`, or else Debian's, unpacked with its firmware into the cache folder on
/// first use.
pub fn command_for(installation: &dyn Installation, arch: Arch) -> Result<Command> {
    if is_on_path(arch) {
        Ok(bare(arch.program()))
    } else if debian::is_available() {
        let cache = installation.cache_dir()?;
        unpacked(&debian::unpack(&cache, arch.debian_package(), Dependencies::Missing)?, arch)
    } else {
        bail!("{} is not on PATH; install it with {}", arch.program(), install_command(arch))
    }
}

fn bare(program: impl AsRef<Path>) -> Command {
    let mut qemu = Command::new(program.as_ref());
    qemu.args(["-nodefaults", "-display", "none", "-no-reboot"]);
    qemu
}

pub(super) fn is_on_path(arch: Arch) -> bool {
    which::which(arch.program()).is_ok()
}

/// The QEMU of the Debian packages in `root`.
pub(super) fn unpacked(root: &Path, arch: Arch) -> Result<Command> {
    let mut qemu = bare(root.join("usr/bin").join(arch.program()));
    qemu.env("QEMU_MODULE_DIR", root.join("usr/lib").join(debian::triplet()).join("qemu"));
    qemu.env("LD_LIBRARY_PATH", debian::library_path(root)?);
    for firmware in ["usr/share/qemu", "usr/share/seabios"] {
        qemu.arg("-L").arg(root.join(firmware));
    }
    Ok(qemu)
}

fn install_command(arch: Arch) -> String {
    if env::consts::OS == "macos" {
        return "`brew install qemu`".into();
    }
    let (family, suse) = match arch {
        Arch::X86_64 => ("x86", "x86"),
        Arch::Riscv64 => ("riscv", "extra"),
        Arch::Aarch64 => ("aarch64", "arm"),
    };
    format!(
        "`dnf install qemu-system-{family}` (Fedora), `pacman -S qemu-system-{family}` (Arch), \
         `zypper install qemu-{suse}` (openSUSE) or `apk add qemu-system-{arch}` (Alpine)"
    )
}
