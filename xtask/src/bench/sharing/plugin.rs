//! Builds the plugin, and boots guests under it.

use std::path::PathBuf;
use std::process::Stdio;
use std::{array, fs};

use anyhow::{Context, Result, bail, ensure};
use sharing_plugin::{Round, Settings};
use slub_tools::qemu::machine::Accel;
use slub_tools::qemu::spelling::escape_commas;
use slub_tools::qemu::{self, Guest};
use slub_tools::subprocess;
use tempfile::NamedTempFile;

use crate::bench::kernels;
use crate::checkout::Checkout;
use crate::workspace;

const PROFILE: &str = "measure";
/// Keeps the host's date and random numbers from a guest, so that each boot of it is the same.
const REPEATABLE: [&str; 4] = ["-seed", "1", "-rtc", "base=2025-01-01,clock=vm"];

/// The shared library that QEMU loads.
pub struct Plugin(PathBuf);

/// A round of a workload, as the plugin and the guest counted it.
pub struct Counted {
    pub round: Round,
    pub operations: u64,
}

impl Counted {
    /// `writes` for each 1,000 operations.
    pub fn rate(&self, writes: u64) -> f64 {
        1000.0 * writes as f64 / self.operations as f64
    }
}

impl Plugin {
    /// Builds it for the QEMU that guests boot in.
    pub fn build() -> Result<Self> {
        let version = subprocess::output(qemu::command(&Checkout)?.arg("-version"))?;
        let feature = feature_for(&version)?;
        let mut cargo = workspace::cargo();
        cargo.args(["rustc", "--quiet", "--package", "sharing-plugin", "--crate-type", "cdylib"]);
        cargo.args(["--profile", PROFILE, "--features", feature]);
        let status = cargo.stdin(Stdio::null()).status().context("cannot run Cargo")?;
        ensure!(status.success(), "the plugin did not build");
        Ok(Self(workspace::target_dir().join(PROFILE).join("libsharing_plugin.so")))
    }

    /// Has `run` boot `guest` under the plugin, which does not watch the functions at `skipped`.
    /// Returns what the guest printed, and the rounds that it took as samples.
    pub fn watch<const ROUNDS: usize>(
        &self,
        mut guest: Guest,
        skipped: &[u64],
        run: impl FnOnce(&Guest) -> Result<String>,
    ) -> Result<(String, [Counted; ROUNDS])> {
        let out = NamedTempFile::new()?;
        let settings = Settings {
            out: out.path().into(),
            cpus: guest.machine.smp().cpus(),
            skipped: skipped.into(),
        };
        let options =
            [format!("file={}", self.0.display())].into_iter().chain(settings.arguments());
        let options = Vec::from_iter(options.map(|option| escape_commas(&option))).join(",");
        // On the host's clock, a watched guest would do little but serve its timers.
        guest.machine.accel = Accel::Icount;
        guest.machine.raw = ["-icount", "sleep=off", "-plugin", &options].map(Into::into).into();
        guest.machine.raw.extend(REPEATABLE.map(Into::into));
        let output = run(&guest)?;

        let rounds = fs::read_to_string(out.path())?;
        let rounds = rounds.lines().map(str::parse).collect::<Result<Vec<Round>, _>>()?;
        let samples = kernels::samples(&output, ROUNDS)?;
        let seen = rounds.len();
        ensure!(seen == ROUNDS, "the plugin saw {seen} rounds, where the guest ran {ROUNDS}");
        let counted = |index: usize| Counted {
            round: rounds[index].clone(),
            operations: samples[index].operations,
        };
        Ok((output, array::from_fn(counted)))
    }
}

/// The plugin's feature for the QEMU whose `-version` says `text`.
fn feature_for(text: &str) -> Result<&'static str> {
    match version(text).context("QEMU does not say its version")? {
        (..9, _) => Ok("qemu"),
        (9 | 10, _) | (11, 0) => Ok("qemu-9"),
        (major, minor) => bail!(
            "--mode sharing needs QEMU 11.0 or older, and this is {major}.{minor}, whose interface \
             for plugins is another; put an older qemu-system-x86_64 first on PATH"
        ),
    }
}

/// Reads `QEMU emulator version 7.2.22 (...)`.
fn version(text: &str) -> Option<(u32, u32)> {
    let mut numbers = text.split_once("version ")?.1.split('.').map(|number| number.parse().ok());
    numbers.next()?.zip(numbers.next()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_qemu_gets_an_interface_that_it_takes_or_is_refused_by_its_version() {
        let feature = |version| feature_for(&format!("QEMU emulator version {version} (Debian 1)"));
        for (version, expected) in [("7.2.22", "qemu"), ("9.0.0", "qemu-9"), ("11.0.3", "qemu-9")] {
            assert_eq!(feature(version).unwrap(), expected);
        }
        for (version, said) in [("11.1.0", "this is 11.1"), ("12.0.0", "this is 12.0")] {
            assert!(feature(version).unwrap_err().to_string().contains(said));
        }
    }
}
