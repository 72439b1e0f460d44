//! `cargo xtask view`: a script or a trace as a page to step through.
//!
//! The real allocator runs each call. [`activity`] gathers its events, [`mirror`] reads what they
//! changed, and [`story`] says why. [`format`] keeps the differences, which the page only applies.

mod activity;
mod facts;
mod format;
mod lists;
mod mirror;
mod page;
mod recorder;
mod script;
mod story;
#[cfg(test)]
mod tests;
mod trace;

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use lab::script::{Line, Script};

use crate::input::{Input, Limits, printable};
use crate::workspace;
pub use script::explain;

const LIMITS: Limits = Limits { line: 1 << 20, total: 1 << 30 };

#[derive(clap::Args)]
pub struct Args {
    /// A slab script or a trace of Linux's kmem events, perhaps gzipped; `-` is standard input
    file: PathBuf,
    /// Where the page goes; `-` is standard output [default: target/view/FILE.html]
    #[arg(short, long, value_name = "OUT.html")]
    output: Option<PathBuf>,
}

pub fn run(Args { file, output }: Args) -> Result<()> {
    let input = Input::open(&file, LIMITS)?;
    let name = if is_dash(&file) { "stdin".as_ref() } else { file.file_name().unwrap_or_default() };
    let title = printable(&name.to_string_lossy());
    let output = match output {
        Some(output) if is_dash(&output) => {
            return Ok(io::stdout().write_all(page_of(&title, input)?.as_bytes())?);
        }
        Some(output) => output,
        None => {
            let folder = workspace::target_dir().join("view");
            fs::create_dir_all(&folder).context("cannot create target/view")?;
            folder.join(name).with_added_extension("html")
        }
    };
    let shown = printable(&output.to_string_lossy());
    ensure!(!is_same_file(&file, &output), "{shown} is the input, and would be overwritten");
    fs::write(&output, page_of(&title, input)?).with_context(|| format!("cannot write {shown}"))?;
    Ok(writeln!(io::stdout(), "{shown}")?)
}

fn page_of(title: &str, mut input: Input<'_>) -> Result<String> {
    let name = input.name().to_owned();
    let recording = if is_trace(&input.preview()?) {
        trace::record(title, &crate::trace::read_at_most(input, trace::MOST_EVENTS)?)
    } else {
        let text = input.limited_to(crate::script::LIMITS).into_string()?;
        Script::parse(&text).map_err(Into::into).and_then(|script| script::record(title, script))
    };
    Ok(page::assemble(&recording.context(name)?))
}

/// Whether an event comes before any command. Tracefs prints its header even with no events.
fn is_trace(beginning: &str) -> bool {
    let lines = || beginning.split(['\n', '\r']);
    let verdict = lines().find_map(|line| match Line::parse(line) {
        Ok(parsed) => parsed?.command.map(|_| false),
        Err(_) => crate::trace::is_event(line).then_some(true),
    });
    verdict.unwrap_or_else(|| lines().any(|line| line.starts_with("# tracer:")))
}

fn is_dash(path: &Path) -> bool {
    path == Path::new("-")
}

/// Whether writing to `output` would reach `input`, by whatever name or link.
fn is_same_file(input: &Path, output: &Path) -> bool {
    let input = if is_dash(input) { Path::new("/dev/stdin") } else { input };
    let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity(input).is_some_and(|input| Some(input) == identity(output))
}
