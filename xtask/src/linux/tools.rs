//! The programs that Linux's build runs. All but the C compiler are unpacked from Debian.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use slub_tools::debian::{self, Bundle, Dependencies, Version};
use slub_tools::subprocess;

use crate::workspace;

/// `defconfig` needs the last two for its keyring. Each `-dev` package brings its library, whose name
/// differs between releases.
const PACKAGES: [&str; 9] =
    ["make", "flex", "bison", "m4", "bc", "xz-utils", "libelf-dev", "libssl-dev", "openssl"];

/// The unpacked tools.
pub struct Tools {
    root: PathBuf,
}

impl Tools {
    pub fn fetch() -> Result<Self> {
        subprocess::output(Command::new("gcc").arg("--version"))
            .context("building Linux needs gcc; on Debian, run `apt-get install gcc libc6-dev`")?;
        let bundle = Bundle {
            name: "linux-build-tools",
            packages: &PACKAGES,
            version: Version::Newest,
            dependencies: Dependencies::Missing,
        };
        Ok(Self { root: bundle.unpack(&workspace::target_dir())?.canonicalize()? })
    }

    /// `program`, in an environment where it and its children find the tools first.
    pub fn command(&self, program: &str) -> Result<Command> {
        let (usr, path) = (self.root.join("usr"), env::var_os("PATH").unwrap_or_default());
        let path = env::join_paths([usr.join("bin")].into_iter().chain(env::split_paths(&path)))?;
        let headers = ["include", "include/x86_64-linux-gnu"].map(|folder| usr.join(folder));
        let libraries = debian::library_path(&self.root)?;
        let mut command = Command::new(program);
        command.env("PATH", path).env("C_INCLUDE_PATH", env::join_paths(headers)?);
        command.env("LIBRARY_PATH", &libraries).env("LD_LIBRARY_PATH", libraries);
        command.env("M4", usr.join("bin/m4")).env("BISON_PKGDATADIR", usr.join("share/bison"));
        Ok(command)
    }
}
