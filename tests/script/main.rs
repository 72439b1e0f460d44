//! Slab scripts: Linux's transcripts, what a script may say and do, and the shell.

mod commands;
mod errors;
mod guest;
mod running;
mod shell;
mod spelling;

use std::fs;
use std::path::PathBuf;

use lab::script::{Script, Session, host_heap};
use slub_tests::{Run, repo, xtask};

/// Linux's transcripts, each with its path.
fn linux_transcripts() -> Vec<(PathBuf, String)> {
    let paths = fs::read_dir(repo("tests/transcripts")).unwrap().map(|entry| entry.unwrap().path());
    let all = Vec::from_iter(paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())));
    assert!(all.len() >= 20);
    all
}

/// The transcript of `text`, or its first error.
fn run(text: &str) -> Result<String, String> {
    let script = Script::parse(text).map_err(|error| error.to_string())?;
    let heap = host_heap(script.shape()).unwrap();
    let mut transcript = String::new();
    let ran = Session::new(&heap, heap.platform()).run(script, &mut transcript);
    ran.map(|()| transcript).map_err(|error| error.to_string())
}

#[track_caller]
fn assert_same(ours: &str, linux: &str) {
    for (number, (ours, linux)) in (1..).zip(ours.lines().zip(linux.lines())) {
        assert_eq!(ours, linux, "line {number}");
    }
    assert_eq!(ours.len(), linux.len());
}

/// Runs `cargo xtask` with `input` as its standard input.
fn pipe(arguments: &[&str], input: impl AsRef<[u8]>) -> Run {
    let mut command = xtask();
    command.args(arguments);
    Run::with_input(command, input.as_ref())
}
