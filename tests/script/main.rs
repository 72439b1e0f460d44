//! Slab scripts: Linux's transcripts, what a script may say and do, and the shell.

mod commands;
mod guest;
mod mistakes;
mod running;
mod shell;
mod spelling;

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::Stdio;
use std::thread;

use lab::script::{Script, Session, host_heap};
use slub_tests::{repo, xtask};

/// Linux's transcripts, each with its path.
fn shipped() -> Vec<(PathBuf, String)> {
    let paths = fs::read_dir(repo("tests/transcripts")).unwrap().map(|entry| entry.unwrap().path());
    let all = Vec::from_iter(paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())));
    assert!(all.len() >= 20);
    all
}

/// The transcript of `text`, or its first mistake.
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

/// How a command ended.
#[derive(Debug)]
struct Ran {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

/// Runs `cargo xtask` with `input` as its standard input.
fn pipe(arguments: &[&str], input: impl AsRef<[u8]>) -> Ran {
    let mut command = xtask();
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref());
    let output = thread::scope(|scope| {
        // A command may end without reading it all.
        scope.spawn(move || stdin.write_all(input).ok());
        child.wait_with_output().unwrap()
    });
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

impl Ran {
    #[track_caller]
    fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    #[track_caller]
    fn fails_with(self, cause: &str) -> String {
        assert_eq!(self.code, Some(1), "{self:?}");
        assert!(self.stderr.contains(cause), "{self:?}");
        self.stdout
    }
}
