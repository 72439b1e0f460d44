//! `slub run`: a user's slab script, on a simulated machine.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use lab::script::{Script, Session, host_heap};

use crate::input::Limits;
use crate::installation::Installation;

/// How large a script may be.
pub const LIMITS: Limits = Limits { line: 1 << 20, total: 16 << 20 };

/// A script's file.
#[derive(clap::Args)]
pub struct File {
    /// A slab script or a transcript, perhaps gzipped; `-` is standard input
    pub file: PathBuf,
}

/// A script, and whether to explain it.
#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    script: File,
    /// Say below each line what the allocator did, and why
    #[arg(long)]
    explain: bool,
}

/// A script's text, and what messages call it.
pub struct Source {
    /// The file's name, fit to print.
    pub name: String,
    /// Its text, in UTF-8.
    pub text: String,
}

impl Source {
    /// Reads a file, or standard input for `-`.
    pub fn read(path: &Path, installation: &dyn Installation) -> Result<Self> {
        let input = installation.open(path, LIMITS)?;
        Ok(Self { name: input.name().to_owned(), text: input.into_string()? })
    }

    /// The script, unless a line is malformed.
    pub fn parse(&self) -> Result<Script<'_>> {
        Script::parse(&self.text).with_context(|| self.name.clone())
    }
}

/// Prints the transcript that our allocator gives.
pub fn run(Run { script, explain }: Run, installation: &dyn Installation) -> Result<()> {
    let source = Source::read(&script.file, installation)?;
    let mut stdout = BufWriter::new(io::stdout());
    let write = if explain { slub_viewer::explain } else { write_transcript };
    let ran = write(source.parse()?, &mut stdout);
    stdout.flush().context("cannot write to standard output")?;
    ran.context(source.name)
}

/// Runs `script` on a simulated machine, and writes its transcript as far as it gets.
pub fn write_transcript(script: Script<'_>, to: &mut (dyn Write + Send)) -> Result<()> {
    let heap =
        host_heap(script.shape()).context("the host has no room for the script's machine")?;
    Session::new(&heap, heap.platform()).play(script, |_, played| Ok(writeln!(to, "{played}")?))
}
