//! The installed binary: it carries its files, and keeps the rest in the user's cache folder.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use etcetera::BaseStrategy;

use crate::freestanding::Variant;
use crate::input::{Input, Limits};
use crate::installation::{DEFAULT_TRACE, Installation};
use crate::output;

/// A file inside the binary.
struct Carried {
    name: &'static str,
    bytes: &'static [u8],
}

/// The lessons and traces, named by their paths in the repository's `docs/`.
static FILES: &[Carried] = include!(concat!(env!("OUT_DIR"), "/files.rs"));
/// Each name has a hash of the image, so that versions can share a cache folder.
static KERNELS: &[(Variant, Carried)] = include!(concat!(env!("OUT_DIR"), "/kernels.rs"));

pub fn file_names() -> impl Iterator<Item = &'static str> {
    FILES.iter().map(|file| file.name)
}

/// The manual's commands are typed in the checkout, so their paths start with `docs/`.
fn carried(path: &Path) -> Option<&'static Carried> {
    let path = path.strip_prefix("docs").unwrap_or(path);
    FILES.iter().find(|file| Path::new(file.name) == path)
}

/// The installation that needs no checkout.
#[derive(Clone, Copy, Debug)]
pub struct Standalone;

impl Installation for Standalone {
    fn kernel(&self, variant: Variant) -> Result<PathBuf> {
        let (_, kernel) = KERNELS.iter().find(|(carried, _)| *carried == variant).context(
            "only a release build with the default features carries the kernel; \
             build with --release, or use `cargo xtask` in the checkout",
        )?;
        unpack(kernel, &self.cache_dir()?)
    }

    fn cache_dir(&self) -> Result<PathBuf> {
        let folders = etcetera::choose_base_strategy().context("cannot find your cache folder")?;
        let folder = folders.cache_dir().join("slub");
        fs::create_dir_all(&folder).with_context(|| {
            format!("cannot create {} (XDG_CACHE_HOME chooses another place)", folder.display())
        })?;
        Ok(folder)
    }

    fn page_dir(&self) -> Result<PathBuf> {
        std::env::current_dir().context("cannot find the current folder")
    }

    fn default_trace(&self, limits: Limits) -> Result<Input<'static>> {
        let file = carried(DEFAULT_TRACE.as_ref()).context("this build lacks the default trace")?;
        Input::new(file.name, file.bytes, limits)
    }

    /// A file of the user's comes before a carried one of the same name.
    fn open(&self, path: &Path, limits: Limits) -> Result<Input<'static>> {
        match carried(path) {
            Some(file) if path.symlink_metadata().is_err() => {
                Input::new(file.name, file.bytes, limits)
            }
            _ => Input::open(path, limits),
        }
    }
}

/// Writes `file` into `folder`, unless it is there intact. Other processes see it whole or not at all.
fn unpack(file: &Carried, folder: &Path) -> Result<PathBuf> {
    let path = folder.join(file.name);
    if !fs::read(&path).is_ok_and(|bytes| bytes == file.bytes) {
        output::replace(&path, file.bytes)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_copy_in_the_cache_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let file = Carried { name: "kernel", bytes: b"image" };
        let path = unpack(&file, folder.path()).unwrap();
        fs::write(&path, "imagf").unwrap();
        assert_eq!(fs::read(unpack(&file, folder.path()).unwrap()).unwrap(), b"image");
    }
}
