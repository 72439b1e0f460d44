//! `cargo xtask linux`: a user's slab script, on Linux's allocator.

use std::io::{self, Write};

use anyhow::{Context, Result};
use slub_tools::script::{File, Source, write_transcript};

use super::probe;
use crate::checkout::Checkout;

/// Prints the transcript that Linux gives.
pub fn run(File { file }: File) -> Result<()> {
    let source = Source::read(&file, &Checkout)?;
    let script = source.parse()?;
    let transcript = write_transcript(script, &mut io::sink())
        .and_then(|()| probe::transcripts(&[script])?.remove(0))
        .with_context(|| source.name.clone())?;
    Ok(io::stdout().write_all(transcript.as_bytes())?)
}
