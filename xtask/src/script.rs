//! `run` and `linux`: a user's slab script, on our allocator and on Linux's.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use lab::script::Script;

use crate::input::{Input, Limits};
use crate::linux;

const LIMITS: Limits = Limits { line: 1 << 20, total: 16 << 20 };

/// A script's file.
#[derive(clap::Args)]
pub struct File {
    /// A slab script or a transcript, perhaps gzipped; `-` is standard input
    file: PathBuf,
}

/// A script's text, and what messages call it.
pub struct Source {
    name: String,
    text: String,
}

impl Source {
    /// Reads a file, or standard input for `-`.
    pub fn read(path: &Path) -> Result<Self> {
        let input = Input::open(path, LIMITS)?;
        Ok(Self { name: input.name().to_owned(), text: input.into_string()? })
    }

    /// The script, unless a line is malformed.
    pub fn parse(&self) -> Result<Script<'_>> {
        Script::parse(&self.text).with_context(|| self.name.clone())
    }
}

/// Prints the transcript that Linux gives.
pub fn run_on_linux(File { file }: File) -> Result<()> {
    let source = Source::read(&file)?;
    let transcript = linux::transcripts(&[source.parse()?]).with_context(|| source.name.clone())?;
    Ok(io::stdout().write_all(transcript.concat().as_bytes())?)
}
