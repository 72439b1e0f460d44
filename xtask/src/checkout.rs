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
        created(workspace::target_dir())
    }

    fn page_dir(&self) -> Result<PathBuf> {
        created(workspace::target_dir().join("view"))
    }

    fn default_trace(&self, limits: Limits) -> Result<Input<'static>> {
        Input::open(&workspace::root().join(DEFAULT_TRACE), limits)
    }
}

fn created(folder: PathBuf) -> Result<PathBuf> {
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    Ok(folder)
}
