//! `--export DIR`: unpacks [`lab::export::archive`] without ever losing a file of the user's.
//!
//! A copy of the archive is left in `DIR`. The next export replaces only files that are still just
//! as that copy has them, and refuses to start if anything else is in its way.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use lab::export::{BUDDYINFO, LINE_MARK, PATH_MARK, SLAB_FOLDER, SLABINFO};
use lab::printable;

/// The copy of the latest archive.
const RECORD: &str = ".slub-export";

/// Each file's text, by its path below the folder.
type Files = BTreeMap<PathBuf, String>;

/// A folder to export to.
pub struct Destination<'a>(&'a Path);

impl<'a> Destination<'a> {
    /// Checks `folder` and changes nothing, so that a refusal can come before a long run.
    pub fn new(folder: &'a Path) -> Result<Self> {
        let destination = Self(folder);
        destination.replaceable().with_context(|| destination.failure())?;
        Ok(destination)
    }

    /// Writes the files of `archive`, in place of those of an earlier export.
    pub fn write(&self, archive: &str) -> Result<()> {
        self.replace(archive).with_context(|| self.failure())
    }

    fn failure(&self) -> String {
        format!("cannot export to {}", shown(self.0))
    }

    fn replace(&self, archive: &str) -> Result<()> {
        let files = unpack(archive)?;
        for old in self.replaceable()? {
            if old.is_dir() { fs::remove_dir(old)? } else { fs::remove_file(old)? }
        }
        fs::create_dir_all(self.0)?;
        // The record goes first, so that an export that was interrupted can be replaced.
        fs::write(self.0.join(RECORD), archive)?;
        for (path, text) in files {
            let path = self.0.join(path);
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            fs::File::create_new(path)?.write_all(text.as_bytes())?;
        }
        Ok(())
    }

    /// All that an export would replace, a folder after its contents.
    fn replaceable(&self) -> Result<Vec<PathBuf>> {
        ensure!(self.0.is_dir() || !self.0.exists(), "it is not a folder");
        for parent in ["proc", "sys", "sys/kernel"].map(|parent| self.0.join(parent)) {
            ensure!(kind(&parent)?.is_none_or(|kind| kind.is_dir()), in_the_way(&parent));
        }
        let earlier = self.earlier_export()?;
        let mut found = Vec::new();
        for path in [SLABINFO, BUDDYINFO, SLAB_FOLDER] {
            self.collect(Path::new(path), &earlier, &mut found)?;
        }
        Ok(found)
    }

    fn earlier_export(&self) -> Result<Files> {
        let record = self.0.join(RECORD);
        let Some(kind) = kind(&record)? else { return Ok(Files::new()) };
        let text = kind.is_file().then(|| fs::read_to_string(&record).ok()).flatten();
        text.and_then(|text| unpack(&text).ok()).with_context(|| in_the_way(&record))
    }

    fn collect(&self, path: &Path, earlier: &Files, found: &mut Vec<PathBuf>) -> Result<()> {
        let full = self.0.join(path);
        let Some(kind) = kind(&full)? else { return Ok(()) };
        let ours =
            earlier.range(path.to_owned()..).next().filter(|(ours, _)| ours.starts_with(path));
        match ours {
            Some((ours, text)) if ours == path && kind.is_file() => {
                ensure!(fs::read(&full)? == text.as_bytes(), in_the_way(&full));
            }
            _ if kind.is_dir() && (ours.is_some() || path == Path::new(SLAB_FOLDER)) => {
                for entry in fs::read_dir(&full)? {
                    self.collect(&path.join(entry?.file_name()), earlier, found)?;
                }
            }
            _ => bail!(in_the_way(&full)),
        }
        found.push(full);
        Ok(())
    }
}

/// What is at `path`, without following a link.
fn kind(path: &Path) -> io::Result<Option<fs::FileType>> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        found => found.map(|metadata| Some(metadata.file_type())),
    }
}

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

fn in_the_way(path: &Path) -> String {
    format!("{} is not what an earlier export wrote; move it, or name another folder", shown(path))
}

fn unpack(archive: &str) -> Result<Files> {
    let mut files: Vec<(PathBuf, String)> = Vec::new();
    for line in archive.lines() {
        match (line.strip_prefix(PATH_MARK), line.strip_prefix(LINE_MARK), files.last_mut()) {
            (Some(path), ..) if is_exported(path) => files.push((path.into(), String::new())),
            (_, Some(line), Some((_, text))) => text.extend([line, "\n"]),
            _ => bail!("the heap's files arrived damaged: {:.80}", printable(line)),
        }
    }
    Ok(files.into_iter().collect())
}

fn is_exported(path: &str) -> bool {
    let descends = Path::new(path).components().all(|part| matches!(part, Component::Normal(_)));
    matches!(path, SLABINFO | BUDDYINFO) || descends && Path::new(path).starts_with(SLAB_FOLDER)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_archive_cannot_name_a_path_outside_the_export() {
        for path in ["/etc/passwd", "notes", "sys/kernel/slab/../../../../x", "sys/kernel/slabs/x"]
        {
            assert!(unpack(&format!("{PATH_MARK}{path}\n")).is_err(), "{path}");
        }
    }
}
