//! `cargo xtask dist`: the `slub` binary, with its manual and completions, in one archive.

use std::env::consts::{ARCH, OS};
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use clap::CommandFactory;
use clap_complete::Shell;
use flate2::Compression;
use flate2::write::GzEncoder;
use slub_tools::{Cli, output};

use crate::workspace;

/// Where each shell looks, under a prefix such as `/usr/local`.
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "share/bash-completion/completions"),
    (Shell::Zsh, "share/zsh/site-functions"),
    (Shell::Fish, "share/fish/vendor_completions.d"),
];
const DOCUMENTS: [&str; 3] = ["README.md", "LICENSE-MIT", "LICENSE-APACHE"];

/// What to pack.
#[derive(clap::Args)]
pub struct Args {
    /// A `slub` that is built already [default: a new release build]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
}

/// Writes the archive, and prints its path.
pub fn run(Args { binary }: Args) -> Result<()> {
    let binary = binary.map_or_else(build, Ok)?;
    ensure!(binary.is_file(), "{} is not a file", binary.display());
    let prefix = tempfile::tempdir()?;
    lay_out(prefix.path(), &binary).context("cannot gather the archive's files")?;

    let name = format!("slub-{}-{ARCH}-{OS}", env!("CARGO_PKG_VERSION"));
    let archive = workspace::target_dir().join("dist").join(format!("{name}.tar.gz"));
    pack(prefix.path(), &name, &archive)
        .with_context(|| format!("cannot write {}", archive.display()))?;
    Ok(writeln!(io::stdout(), "{}", archive.display())?)
}

fn build() -> Result<PathBuf> {
    let mut cargo = workspace::cargo();
    cargo.args(["build", "--release", "--locked", "--package", "slub-tools"]);
    let status = cargo.stdin(Stdio::null()).status().context("cannot run Cargo")?;
    ensure!(status.success(), "`slub` did not build");
    Ok(workspace::target_dir().join("release/slub"))
}

fn lay_out(prefix: &Path, binary: &Path) -> io::Result<()> {
    let folder = |name| fs::create_dir_all(prefix.join(name)).map(|()| prefix.join(name));
    fs::copy(binary, folder("bin")?.join("slub"))?;
    clap_mangen::generate_to(Cli::command(), folder("share/man/man1")?)?;
    for (shell, place) in COMPLETIONS {
        clap_complete::generate_to(shell, &mut Cli::command(), "slub", folder(place)?)?;
    }
    for name in DOCUMENTS {
        fs::copy(workspace::root().join(name), folder("share/doc/slub")?.join(name))?;
    }
    Ok(())
}

/// Packs `prefix` as the folder `name`. The archive appears whole or not at all.
fn pack(prefix: &Path, name: &str, archive: &Path) -> Result<()> {
    let mut tar = tar::Builder::new(GzEncoder::new(Vec::new(), Compression::default()));
    tar.mode(tar::HeaderMode::Deterministic);
    tar.append_dir_all(name, prefix)?;
    fs::create_dir_all(archive.parent().context("it has no folder")?)?;
    Ok(output::replace(archive, &tar.into_inner()?.finish()?)?)
}
