//! Builds the plugin, and boots guests under it.

use std::fs;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use sharing_plugin::{Round, Settings};
use slub_tools::qemu::machine::Accel;
use slub_tools::qemu::spelling::escape_commas;
use slub_tools::qemu::{self, Guest};
use slub_tools::subprocess;
use tempfile::NamedTempFile;

use super::EFFORT;
use crate::bench::kernels;
use crate::checkout::Checkout;
use crate::workspace;

const PROFILE: &str = "measure";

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
        let major = major_version(&version).context("QEMU does not say its version")?;
        let mut cargo = workspace::cargo();
        cargo.args(["rustc", "--quiet", "--package", "sharing-plugin", "--crate-type", "cdylib"]);
        cargo.args(["--profile", PROFILE, "--features", if major < 9 { "qemu" } else { "qemu-9" }]);
        let status = cargo.stdin(Stdio::null()).status().context("cannot run Cargo")?;
        ensure!(status.success(), "the plugin did not build");
        Ok(Self(workspace::target_dir().join(PROFILE).join("libsharing_plugin.so")))
    }

    /// Has `run` boot `guest` under the plugin, which does not watch the functions at `skipped`.
    /// Returns what the guest printed, and a round for each of its `workloads`.
    pub fn watch(
        &self,
        mut guest: Guest,
        skipped: &[u64],
        workloads: usize,
        run: impl FnOnce(&Guest) -> Result<String>,
    ) -> Result<(String, Vec<Counted>)> {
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
        let output = run(&guest)?;

        let rounds = fs::read_to_string(out.path())?;
        let rounds = rounds.lines().map(str::parse).collect::<Result<Vec<Round>, _>>()?;
        let samples = kernels::samples(&output, workloads, EFFORT)?;
        let (seen, ran) = (rounds.len(), samples.len());
        ensure!(seen == ran, "the plugin saw {seen} rounds, where the guest ran {ran}");
        let operations = samples.into_iter().map(|(_, sample)| sample.operations);
        let counted = |(round, operations)| Counted { round, operations };
        Ok((output, rounds.into_iter().zip(operations).map(counted).collect()))
    }
}

/// Reads `QEMU emulator version 7.2.22 (...)`.
fn major_version(text: &str) -> Option<u32> {
    text.split_once("version ")?.1.split('.').next()?.parse().ok()
}
