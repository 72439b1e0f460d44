//! Slab scripts: Linux's transcripts, what a script may say and do, and the shell.

mod commands;
mod errors;
mod guest;
mod running;
mod shell;
mod spelling;

use lab::script::{Script, Session, host_heap};
use slub_tests::transcripts::{assert_same, linux_transcripts};
use slub_tests::{Run, xtask};

/// The transcript of `text`, or its first error.
fn run(text: &str) -> Result<String, String> {
    let script = Script::parse(text).map_err(|error| error.to_string())?;
    let heap = host_heap(script.shape()).unwrap();
    let mut transcript = String::new();
    let ran = Session::new(&heap, heap.platform()).run(script, &mut transcript);
    ran.map(|()| transcript).map_err(|error| error.to_string())
}

/// Runs `cargo xtask` with `input` as its standard input.
fn pipe(arguments: &[&str], input: impl AsRef<[u8]>) -> Run {
    let mut command = xtask();
    command.args(arguments);
    Run::with_input(command, input.as_ref())
}
