//! Our kernel, as the benchmark boots it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use lab::job::Job;
use slub_tools::Installation;
use slub_tools::freestanding::Variant;
use slub_tools::input::{Input, Limits};
use slub_tools::qemu::{self, Guest};
use tempfile::NamedTempFile;

use crate::checkout::Checkout;
use crate::kernel;

/// A copy of the kernel without frame pointers. A whole run boots this one, whatever is edited or
/// built meanwhile.
pub struct OurKernel(NamedTempFile);

impl OurKernel {
    pub fn build() -> Result<Self> {
        // Nobody should wait for a build to hear that there is no QEMU to boot it.
        qemu::command(&Checkout)?;
        let image = kernel::build_without_frame_pointers()?;
        // Ctrl-C leaves the file behind, so it goes with what may be deleted.
        let copy = NamedTempFile::with_prefix_in("kernel-", Checkout.cache_dir()?)?;
        fs::copy(image, &copy).context("cannot copy the kernel")?;
        Ok(Self(copy))
    }

    /// Its ELF file.
    pub fn image(&self) -> &Path {
        self.0.path()
    }

    /// What it prints for `job`.
    pub fn run(&self, guest: &Guest, job: &Job<'_>) -> Result<String> {
        let mut output = Vec::new();
        guest.run(self, job, &mut output)?;
        Ok(String::from_utf8(output)?)
    }
}

impl Installation for OurKernel {
    fn kernel(&self, _: Variant) -> Result<PathBuf> {
        Ok(self.image().into())
    }

    fn cache_dir(&self) -> Result<PathBuf> {
        Checkout.cache_dir()
    }

    fn page_dir(&self) -> Result<PathBuf> {
        Checkout.page_dir()
    }

    fn default_trace(&self, limits: Limits) -> Result<Input<'static>> {
        Checkout.default_trace(limits)
    }
}
