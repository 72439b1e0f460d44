//! Where results and messages go: standard output, standard error, and files that users name.

use std::fmt::Display;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::progress;

/// Prints a line on standard error. If that is closed or full, the line is dropped and the work goes
/// on, where `eprintln!` would panic.
pub fn note(line: impl Display) {
    let _ = progress::suspend(|| writeln!(io::stderr(), "{line}"));
}

/// Prints `text` on standard output, to its last byte.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = io::stdout();
    let written = stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush());
    written.context("cannot write to standard output")
}

/// As [`fs::write`], but a write that fails or is interrupted leaves the earlier file as it was.
///
/// A link is followed, and a file keeps its permissions. A device or a pipe is simply written to.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    // Opening the earlier file refuses one that is read-only, which renaming would not.
    let permissions = match File::options().write(true).open(path) {
        Ok(mut earlier) if !earlier.metadata()?.is_file() => return earlier.write_all(bytes),
        Ok(earlier) => Some(earlier.metadata()?.permissions()),
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(error),
    };
    let path = behind_links(path);
    let mut draft = tempfile::Builder::new()
        .prefix(".slub-draft-")
        .permissions(permissions.clone().unwrap_or(Permissions::from_mode(0o666)))
        .tempfile_in(path.parent().unwrap_or(&path))?;
    let file = draft.as_file_mut();
    if let Some(permissions) = permissions {
        // The umask has narrowed them.
        file.set_permissions(permissions)?;
    }
    file.write_all(bytes)?;
    file.sync_all()?;
    draft.persist(&path)?;
    Ok(())
}

/// Where `path` leads, whether or not a file is there yet. Opening it has ruled out a loop.
fn behind_links(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    while let Ok(target) = fs::read_link(&path) {
        path.pop();
        path.push(target);
    }
    path
}
