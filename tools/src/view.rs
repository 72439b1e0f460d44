//! `slub view`: a script or a trace as a page to step through.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use lab::printable;
use lab::script::{Line, Script};

use crate::input::{Input, Limits};
use crate::installation::Installation;
use crate::{progress, replay, script, trace};

/// How large a script or a trace for a page may be.
pub const LIMITS: Limits = Limits { line: 1 << 20, total: 1 << 30 };

/// What to show, and where the page goes.
#[derive(clap::Args)]
pub struct Args {
    /// A slab script or a trace of Linux's kmem events, perhaps gzipped; `-` is standard input
    file: PathBuf,
    /// Where the page goes; `-` is standard output [default: FILE.html]
    #[arg(short, long, value_name = "OUT.html")]
    output: Option<PathBuf>,
}

/// Writes the page, and prints its path.
pub fn run(Args { file, output }: Args, installation: &dyn Installation) -> Result<()> {
    let input = installation.open(&file, LIMITS)?;
    let name = if is_dash(&file) { "stdin".as_ref() } else { file.file_name().unwrap_or_default() };
    let title = printable(&name.to_string_lossy());
    let output = match output {
        Some(output) if is_dash(&output) => {
            return Ok(io::stdout().write_all(page_of(&title, input)?.as_bytes())?);
        }
        Some(output) => output,
        None => installation.page_dir()?.join(name).with_added_extension("html"),
    };
    let shown = printable(&output.to_string_lossy());
    ensure!(!is_same_file(&file, &output), "{shown} is the input, and would be overwritten");
    fs::write(&output, page_of(&title, input)?).with_context(|| format!("cannot write {shown}"))?;
    Ok(writeln!(io::stdout(), "{shown}")?)
}

/// The HTML of the page for `input`, which is a script or a trace.
pub fn page_of(title: &str, mut input: Input<'_>) -> Result<String> {
    let name = input.name().to_owned();
    let page = if is_trace(&input.preview()?) {
        let trace = trace::read_at_most(input, slub_viewer::MOST_EVENTS)?;
        let _spinner = progress::spinner("recording the trace");
        replay::usual_heap(&trace).and_then(|heap| slub_viewer::trace_page(title, &trace, &heap))
    } else {
        let text = input.limited_to(script::LIMITS).into_string()?;
        let script = Script::parse(&text).map_err(Into::into);
        script.and_then(|script| slub_viewer::script_page(title, script))
    };
    page.context(name)
}

/// Whether an event comes before any command. Tracefs prints its header even with no events.
fn is_trace(beginning: &str) -> bool {
    let lines = || beginning.split(['\n', '\r']);
    let verdict = lines().find_map(|line| match Line::parse(line) {
        Ok(parsed) => parsed?.command.map(|_| false),
        Err(_) => trace::is_event(line).then_some(true),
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
