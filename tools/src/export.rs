//! `--export DIR`: unpacks [`lab::export::archive`] without ever losing a file of the user's.
//!
//! A copy of the archive is left in `DIR`. The next export replaces only files that are still just
//! as that copy has them, and refuses to start if anything else is in its way.
//!
//! An export is first written whole into a draft folder, with its copy of the archive last. Only
//! then do its parts move into place. So a draft with that copy is an export that was interrupted
//! while it moved, which the next one completes, and any other draft can be thrown away.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use lab::export::{BUDDYINFO, LINE_MARK, PATH_MARK, SLAB_FOLDER, SLABINFO};
use lab::printable;

use crate::output;

/// The copy of the latest archive.
const RECORD: &str = ".slub-export";
/// The folder in which an export is written.
const DRAFT: &str = ".slub-export.draft";
/// Where in the draft the earlier [`SLAB_FOLDER`] waits to be deleted.
const DISCARDED: &str = "discarded";
/// What an export consists of, besides its [`RECORD`].
const PARTS: [&str; 3] = [SLAB_FOLDER, SLABINFO, BUDDYINFO];

/// Each file's text, by its path below the folder.
type Files = BTreeMap<PathBuf, String>;

/// A folder to export to.
pub struct Destination<'a>(&'a Path);

impl<'a> Destination<'a> {
    /// Checks `folder` and changes nothing, so that a refusal can come before a long run.
    pub fn new(folder: &'a Path) -> Result<Self> {
        let destination = Self(folder);
        destination.check().with_context(|| destination.failure())?;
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
        fs::create_dir_all(self.0)?;
        // Two exports to one folder take turns.
        let folder = fs::File::open(self.0)?;
        folder.lock()?;
        self.check()?;
        self.settle_draft()?;
        let drafted = self.write_draft(&files, archive);
        let settled = self.settle_draft();
        Ok(drafted.and(settled)?)
    }

    fn write_draft(&self, files: &Files, archive: &str) -> io::Result<()> {
        let draft = self.0.join(DRAFT);
        for (path, text) in files {
            let path = draft.join(path);
            create_parent(&path)?;
            fs::write(path, text)?;
        }
        output::replace(&draft.join(RECORD), archive.as_bytes())
    }

    /// Moves a whole draft into place, and removes what is left of any draft.
    fn settle_draft(&self) -> io::Result<()> {
        let draft = self.0.join(DRAFT);
        if draft.join(RECORD).exists() {
            for part in PARTS.into_iter().chain([RECORD]).filter(|part| draft.join(part).exists()) {
                let place = self.0.join(part);
                if place.is_dir() {
                    fs::rename(&place, draft.join(DISCARDED))?;
                }
                create_parent(&place)?;
                fs::rename(draft.join(part), place)?;
            }
        }
        if draft.exists() { fs::remove_dir_all(draft) } else { Ok(()) }
    }

    /// Refuses unless earlier exports wrote all that this one would replace.
    fn check(&self) -> Result<()> {
        ensure!(self.0.is_dir() || !self.0.exists(), "it is not a folder");
        for folder in ["proc", "sys", "sys/kernel", DRAFT].map(|folder| self.0.join(folder)) {
            ensure!(kind(&folder)?.is_none_or(|kind| kind.is_dir()), in_the_way(&folder));
        }
        let draft = self.0.join(DRAFT);
        let (settled, drafted) = (recorded_in(self.0)?, recorded_in(&draft)?);
        for part in PARTS {
            let has_moved = !drafted.is_empty() && !draft.join(part).exists();
            self.check_part(Path::new(part), if has_moved { &drafted } else { &settled })?;
        }
        Ok(())
    }

    fn check_part(&self, path: &Path, earlier: &Files) -> Result<()> {
        let full = self.0.join(path);
        let Some(kind) = kind(&full)? else { return Ok(()) };
        let ours =
            earlier.range(path.to_owned()..).next().filter(|(ours, _)| ours.starts_with(path));
        let is_our_folder =
            path == Path::new(SLAB_FOLDER) || ours.is_some_and(|(ours, _)| ours != path);
        match ours {
            Some((ours, text)) if ours == path && kind.is_file() => {
                // A crash can leave a file empty, and an empty file holds nothing to lose.
                let found = fs::read(&full)?;
                ensure!(found.is_empty() || found == text.as_bytes(), in_the_way(&full));
            }
            _ if kind.is_dir() && is_our_folder => {
                for entry in fs::read_dir(&full)? {
                    self.check_part(&path.join(entry?.file_name()), earlier)?;
                }
            }
            _ => bail!(in_the_way(&full)),
        }
        Ok(())
    }
}

/// The files that the [`RECORD`] in `folder` lists, if there is one.
fn recorded_in(folder: &Path) -> Result<Files> {
    let record = folder.join(RECORD);
    let Some(kind) = kind(&record)? else { return Ok(Files::new()) };
    let text = kind.is_file().then(|| fs::read_to_string(&record).ok()).flatten();
    text.and_then(|text| unpack(&text).ok()).with_context(|| in_the_way(&record))
}

fn create_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)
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

    fn archive(cache: &str) -> String {
        let paths = [SLABINFO, BUDDYINFO, &format!("{SLAB_FOLDER}/{cache}/order")];
        paths.map(|path| format!("{PATH_MARK}{path}\n{LINE_MARK}{cache}\n")).concat()
    }

    #[test]
    fn an_export_that_stopped_after_any_move_is_replaced() {
        for count in 0..=5 {
            let folder = tempfile::tempdir().unwrap();
            let (out, draft) = (folder.path(), folder.path().join(DRAFT));
            let (destination, second) = (Destination(out), archive("second"));
            destination.write(&archive("first")).unwrap();
            destination.write_draft(&unpack(&second).unwrap(), &second).unwrap();
            let parts = PARTS.into_iter().chain([RECORD]);
            let moves = parts.map(|part| (draft.join(part), out.join(part)));
            let moves = [(out.join(SLAB_FOLDER), draft.join(DISCARDED))].into_iter().chain(moves);
            moves.take(count).for_each(|(from, to)| fs::rename(from, to).unwrap());

            Destination::new(out).unwrap().write(&archive("third")).unwrap();
            assert_eq!(fs::read_to_string(out.join(SLABINFO)).unwrap(), "third\n");
            assert_eq!(fs::read_dir(out.join(SLAB_FOLDER)).unwrap().count(), 1);
            assert!(!draft.exists());
        }
    }

    #[test]
    fn an_export_of_the_last_release_is_known_as_one() {
        let stored = [
            (
                ".slub-export",
                "@ file proc/slabinfo\n@ | old\n@ file sys/kernel/slab/c/order\n@ | 1\n",
            ),
            ("proc/slabinfo", "old\n"),
            ("sys/kernel/slab/c/order", "1\n"),
        ];
        let folder = tempfile::tempdir().unwrap();
        for (path, text) in stored {
            create_parent(&folder.path().join(path)).unwrap();
            fs::write(folder.path().join(path), text).unwrap();
        }
        Destination::new(folder.path()).unwrap().write(&archive("new")).unwrap();
        assert_eq!(fs::read_to_string(folder.path().join(SLABINFO)).unwrap(), "new\n");
    }

    #[test]
    fn a_file_that_a_crash_left_empty_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let (destination, slabinfo) = (Destination(folder.path()), folder.path().join(SLABINFO));
        destination.write(&archive("first")).unwrap();
        fs::write(&slabinfo, "").unwrap();
        destination.write(&archive("second")).unwrap();
        assert_eq!(fs::read_to_string(slabinfo).unwrap(), "second\n");
    }

    #[test]
    fn an_archive_cannot_name_a_path_outside_the_export() {
        for path in ["/etc/passwd", "notes", "sys/kernel/slab/../../../../x", "sys/kernel/slabs/x"]
        {
            assert!(unpack(&format!("{PATH_MARK}{path}\n")).is_err(), "{path}");
        }
    }
}
