//! Debian packages unpacked into a cache folder, without root and without changing the system.
//!
//! APT only ever simulates and downloads here, and keeps its lists in a folder of ours.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::DecimalBytes;

use crate::progress;
use crate::subprocess::output;

/// Whether a package comes alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dependencies {
    /// Only the package itself.
    Skip,
    /// Also whatever it depends on that this machine lacks.
    Missing,
}

/// Whether this machine has APT, as Debian and Ubuntu do.
pub fn is_available() -> bool {
    let runs = |tool| Command::new(tool).arg("--version").output().is_ok();
    runs("apt-get") && runs("dpkg-deb")
}

/// The folder that holds the files of `package` as `/` would. The first call fetches them into
/// `cache_dir`.
pub fn unpack(cache_dir: &Path, package: &str, dependencies: Dependencies) -> Result<PathBuf> {
    let home = cache_dir.join("debian");
    let root = home.join(package);
    if root.exists() {
        return Ok(root);
    }
    ensure!(is_available(), "fetching {package} needs apt-get and dpkg-deb (Debian or Ubuntu)");
    fs::create_dir_all(&home).with_context(|| format!("cannot create {}", home.display()))?;
    let lock = File::create(home.join("lock"))?;
    lock.lock()?;
    if !root.exists() {
        eprintln!("Unpacking {package} into {} (once; nothing is installed)", root.display());
        fetch(package, dependencies, &home.join("scratch"), &root)
            .with_context(|| format!("cannot fetch the Debian package {package}"))?;
    }
    Ok(root)
}

/// Works in `scratch`, so that `root` appears whole or not at all.
fn fetch(package: &str, dependencies: Dependencies, scratch: &Path, root: &Path) -> Result<()> {
    let apt = Apt::new(scratch)?;
    apt.update()?;
    let mut packages = vec![package.to_owned()];
    if dependencies == Dependencies::Missing {
        packages.extend(apt.would_install(package)?.into_iter().filter(|name| name != package));
    }
    let archives = apt.download(&packages)?;
    let files = scratch.join("files");
    eprintln!("  extracting");
    let bar = progress::steps(archives.len() as u64, "packages extracted");
    for archive in bar.wrap_iter(archives.into_iter()) {
        output(Command::new("dpkg-deb").arg("--extract").arg(archive).arg(&files))?;
    }
    fs::rename(files, root)?;
    Ok(fs::remove_dir_all(scratch)?)
}

/// `apt-get`, with the system's sources and a state of its own.
struct Apt<'a> {
    scratch: &'a Path,
}

impl<'a> Apt<'a> {
    /// The system's hooks would clean its caches and wake its daemons.
    const CONFIG: &'static str = "\
        #clear APT::Update::Pre-Invoke;\n\
        #clear APT::Update::Post-Invoke;\n\
        #clear APT::Update::Post-Invoke-Success;\n\
        Acquire::Languages \"none\";\n\
        Acquire::Retries \"3\";\n\
        Debug::NoLocking \"true\";\n\
        Dir::Log::Planner \"\";\n";

    fn new(scratch: &'a Path) -> Result<Self> {
        if scratch.exists() {
            fs::remove_dir_all(scratch)?;
        }
        for folder in ["lists/partial", "cache/archives/partial", "debs"] {
            fs::create_dir_all(scratch.join(folder))?;
        }
        fs::write(scratch.join("apt.conf"), Self::CONFIG)?;
        Ok(Self { scratch })
    }

    fn command(&self) -> Command {
        let mut apt = Command::new("apt-get");
        apt.env("LC_ALL", "C").arg("--config-file").arg(self.scratch.join("apt.conf"));
        for (option, folder) in [("Dir::State::Lists", "lists"), ("Dir::Cache", "cache")] {
            apt.arg("-o").arg(format!("{option}={}", self.scratch.join(folder).display()));
        }
        apt
    }

    /// One unreachable source fails the update, though the package may well be in another.
    fn update(&self) -> Result<()> {
        eprintln!("  reading the package lists");
        let spinner = progress::spinner("apt-get update");
        let update = self.command().arg("update").stdin(Stdio::null()).output()?;
        drop(spinner);
        // APT learns the size of the lists only as it fetches them.
        let log = String::from_utf8_lossy(&update.stdout);
        if let Some(amount) = log.lines().find_map(|line| line.strip_prefix("Fetched ")) {
            eprintln!("  fetched {amount}");
        }
        if !update.status.success() {
            eprintln!("  warning: `apt-get update` could not read every source");
        }
        Ok(())
    }

    fn would_install(&self, package: &str) -> Result<Vec<String>> {
        let simulate = ["install", "--simulate", "--no-install-recommends", package];
        let plan = output(self.command().args(simulate))?;
        let names = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
        Ok(names.map(str::to_owned).collect())
    }

    fn download(&self, packages: &[String]) -> Result<Vec<PathBuf>> {
        let debs = self.scratch.join("debs");
        let download = |flags: &[&str]| {
            output(self.command().arg("download").args(flags).args(packages).current_dir(&debs))
        };
        let size = total_size(&download(&["--print-uris"])?);
        eprintln!("  downloading {}: {}", DecimalBytes(size), packages.join(", "));
        let bar = progress::bytes(size, "downloaded");
        thread::scope(|scope| {
            let apt = scope.spawn(|| download(&[]));
            while !apt.is_finished() {
                bar.set_position(bytes_in(&debs));
                thread::sleep(Duration::from_millis(100));
            }
            apt.join().expect("downloading does not panic")
        })?;
        fs::read_dir(debs)?.map(|entry| Ok(entry?.path())).collect()
    }
}

/// Adds up the lines of `--print-uris`, which are `'URI' FILE SIZE HASH`.
fn total_size(uris: &str) -> u64 {
    let size = |line: &str| line.rsplit_once("' ")?.1.split(' ').nth(1)?.parse::<u64>().ok();
    uris.lines().filter_map(size).sum()
}

fn bytes_in(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|metadata| metadata.len()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_size_of_a_download_is_that_of_its_files() {
        let uris = "'file:/a b/x.deb' x_1%3a7_amd64.deb 6100 SHA256:00\n'file:/y.deb' y.deb 23 \n";
        assert_eq!(total_size(uris), 6123);
    }
}
