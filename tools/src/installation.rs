//! What differs between a checkout and an installed binary.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::freestanding::Variant;
use crate::input::{Input, Limits};

/// The trace that the main job replays if none is named, as a path in the repository.
pub const DEFAULT_TRACE: &str = "docs/traces/forks.trace.gz";

/// Where the commands find their files, and where they put new ones.
pub trait Installation {
    /// The kernel's ELF file, ready to boot.
    fn kernel(&self, variant: Variant) -> Result<PathBuf>;

    /// An existing folder for what can be fetched or made again, such as QEMU.
    fn cache_dir(&self) -> Result<PathBuf>;

    /// An existing folder for the pages that the user has not sent elsewhere.
    fn page_dir(&self) -> Result<PathBuf>;

    /// Opens [`DEFAULT_TRACE`], whatever the current folder holds.
    fn default_trace(&self, limits: Limits) -> Result<Input<'static>>;

    /// Opens a file that the user named, or standard input for `-`.
    fn open(&self, path: &Path, limits: Limits) -> Result<Input<'static>> {
        Input::open(path, limits)
    }
}
