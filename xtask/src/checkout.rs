//! The checkout, as the commands of `slub-tools` see it.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use slub_tools::freestanding::Variant;
use slub_tools::input::{Input, Limits};
use slub_tools::{DEFAULT_TRACE, Installation};

use crate::{kernel, workspace};

/// The kernel is built from the source as it is now, and all else goes under `target/`.
pub struct Checkout;

impl Installation for Checkout {
    fn kernel(&self, variant: Variant) -> Result<PathBuf> {
        kernel::build(variant)
    }

    fn cache_dir(&self) -> Result<PathBuf> {
        let folder = workspace::target_dir();
        fs::create_dir_all(&folder).context("cannot create target")?;
        Ok(folder)
    }

    fn page_dir(&self) -> Result<PathBuf> {
        let folder = workspace::target_dir().join("view");
        fs::create_dir_all(&folder).context("cannot create target/view")?;
        Ok(folder)
    }

    fn default_trace(&self, limits: Limits) -> Result<Input<'static>> {
        Input::open(&workspace::root().join(DEFAULT_TRACE), limits)
    }
}
