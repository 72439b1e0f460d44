//! Finds QEMU, or unpacks one.

use std::env;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, bail};

use crate::debian::{self, Dependencies};
use crate::installation::Installation;

const PROGRAM: &str = "qemu-system-x86_64";

/// QEMU with no default devices and no window, which exits where a machine would reset.
///
/// It is the one on `PATH`, or else Debian's, unpacked into the cache folder on first use.
pub fn command(installation: &dyn Installation) -> Result<Command> {
    let mut qemu = if is_on_path() {
        Command::new(PROGRAM)
    } else if debian::is_available() {
        unpacked(&debian::unpack(
            &installation.cache_dir()?,
            "qemu-system-x86",
            Dependencies::Missing,
        )?)?
    } else {
        bail!("{PROGRAM} is not on PATH; install it with {}", install_command());
    };
    qemu.args(["-nodefaults", "-display", "none", "-no-reboot"]);
    Ok(qemu)
}

fn is_on_path() -> bool {
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .any(|folder| folder.join(PROGRAM).is_file())
}

fn unpacked(root: &Path) -> Result<Command> {
    let triplet = format!("{}-linux-gnu", env::consts::ARCH);
    let libraries = ["usr/lib", "lib"].map(|folder| root.join(folder).join(&triplet));
    let mut qemu = Command::new(root.join("usr/bin").join(PROGRAM));
    qemu.env("QEMU_MODULE_DIR", libraries[0].join("qemu"));
    qemu.env("LD_LIBRARY_PATH", env::join_paths(libraries)?);
    for firmware in ["usr/share/qemu", "usr/share/seabios"] {
        qemu.arg("-L").arg(root.join(firmware));
    }
    Ok(qemu)
}

fn install_command() -> &'static str {
    match env::consts::OS {
        "macos" => "`brew install qemu`",
        _ => {
            "`dnf install qemu-system-x86` (Fedora), `pacman -S qemu-system-x86` (Arch), \
             `zypper install qemu-x86` (openSUSE) or `apk add qemu-system-x86_64` (Alpine)"
        }
    }
}
