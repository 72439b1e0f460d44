//! Builds Linux once, under `target/linux`, and again only when its inputs change.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use slub_tools::progress;

use super::source;
use crate::{host, workspace};

/// The programs that the build runs, and the Debian package of each.
const TOOLS: [(&str, &str); 8] = [
    ("make", "make"),
    ("gcc", "gcc"),
    ("flex", "flex"),
    ("bison", "bison"),
    ("bc", "bc"),
    ("perl", "perl"),
    ("tar", "tar"),
    ("xz", "xz-utils"),
];

/// Roughly how many files a whole build compiles.
const FILES_TO_COMPILE: u64 = 900;

/// Which of the two kernels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flavour {
    /// With SLUB's statistics and the probe: runs scripts at the end of boot, then stops.
    Probe,
    /// With neither: the fastest Linux to measure against. It loads modules.
    Lean,
}

impl Flavour {
    fn name(self) -> &'static str {
        match self {
            Self::Probe => "probe",
            Self::Lean => "lean",
        }
    }

    fn config(self) -> Result<String> {
        let statistics = if self == Self::Probe { "CONFIG_SLUB_STATS=y\n" } else { "" };
        Ok(source::our_file("kernel.config")? + statistics)
    }

    /// Everything of ours that goes into this kernel.
    fn inputs(self) -> Result<String> {
        let files: &[&str] = if self == Self::Probe { &source::PROBE_FILES } else { &[] };
        files.iter().copied().map(source::our_file).chain([self.config()]).collect()
    }
}

/// A built kernel.
pub struct Kernel {
    tree: PathBuf,
}

impl Kernel {
    /// Finds the kernel, or fetches and builds it, with progress on standard error.
    pub fn build(flavour: Flavour) -> Result<Self> {
        let dir = workspace::target_dir().join("linux");
        fs::create_dir_all(&dir).with_context(|| format!("cannot make {}", dir.display()))?;
        let dir = dir.canonicalize()?;
        let kernel = Self { tree: dir.join(flavour.name()) };

        let (stamp, inputs) = (kernel.tree.join("built-from"), flavour.inputs()?);
        let is_fresh = || fs::read_to_string(&stamp).is_ok_and(|built| built == inputs);
        if !is_fresh() {
            let _lock = lock(&dir)?;
            if !is_fresh() {
                check_tools()?;
                kernel.compile(flavour, &source::fetch(&dir)?)?;
                fs::write(&stamp, &inputs)?;
            }
        }
        Ok(kernel)
    }

    /// The build tree, which `make -C TREE M=DIR` builds a module against.
    pub fn tree(&self) -> &Path {
        &self.tree
    }

    /// The file that QEMU boots.
    pub fn image(&self) -> PathBuf {
        self.tree.join("arch/x86/boot/bzImage")
    }

    /// Linux's version, such as `6.12.121`.
    pub fn release(&self) -> Result<String> {
        Ok(fs::read_to_string(self.tree.join("include/config/kernel.release"))?.trim().to_owned())
    }

    fn compile(&self, flavour: Flavour, source: &Path) -> Result<()> {
        eprintln!("Building Linux in {}; the first time takes minutes", self.tree().display());
        fs::create_dir_all(&self.tree)?;
        if flavour == Flavour::Probe {
            source::install_probe(source)?;
        }
        let config = self.tree.join("wanted.config");
        fs::write(&config, flavour.config()?)?;
        self.make(source, &[&format!("KCONFIG_ALLCONFIG={}", config.display()), "allnoconfig"])?;
        self.make(source, &[&format!("-j{}", host::cores()), "bzImage", "modules"])?;
        eprintln!("Built Linux {}", self.release()?);
        Ok(())
    }

    fn make(&self, source: &Path, arguments: &[&str]) -> Result<()> {
        let mut make = Command::new("make")
            .arg(format!("O={}", self.tree.display()))
            .args(arguments)
            .current_dir(source)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot run make")?;
        show_progress(BufReader::new(make.stdout.take().context("make has no output")?));
        ensure!(make.wait()?.success(), "Linux's build failed; the compiler's messages are above");
        Ok(())
    }
}

/// Counts the files that `make` compiles: by a bar on a terminal, and now and then in a log.
fn show_progress(make: impl BufRead) {
    let bar = progress::steps(FILES_TO_COMPILE, "files compiled, roughly");
    let compiled = make.lines().map_while(Result::ok).filter(|line| line.starts_with("  CC "));
    for (count, _) in (1..).zip(compiled) {
        bar.set_length(count.max(FILES_TO_COMPILE));
        bar.set_position(count);
        if bar.is_hidden() && count % 100 == 0 {
            eprintln!("  {count} of about {FILES_TO_COMPILE}");
        }
    }
}

/// Keeps other builds out of `dir` until the file is dropped.
fn lock(dir: &Path) -> Result<File> {
    let file = File::create(dir.join("lock"))?;
    if file.try_lock().is_err() {
        eprintln!("Waiting for another build of Linux");
        file.lock()?;
    }
    Ok(file)
}

fn check_tools() -> Result<()> {
    let succeeds = |program: &str, arguments: &[&str]| {
        let output = Command::new(program).args(arguments).stdin(Stdio::null()).output();
        output.is_ok_and(|output| output.status.success())
    };
    let mut missing: Vec<_> =
        TOOLS.into_iter().filter(|(tool, _)| !succeeds(tool, &["--version"])).collect();
    if !succeeds("gcc", &["-E", "-include", "gelf.h", "-x", "c", "-"]) {
        missing.push(("libelf's headers", "libelf-dev"));
    }
    let (tools, packages): (Vec<_>, Vec<_>) = missing.into_iter().unzip();
    ensure!(
        tools.is_empty(),
        "building Linux needs {}; on Debian, run `apt-get install {}`",
        tools.join(", "),
        packages.join(" ")
    );
    Ok(())
}
