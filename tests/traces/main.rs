//! Linux's traces, replayed on the host and in the guest.

mod export;
mod figures;
mod memory;
mod replay;
mod report;
mod spellings;
mod view;

use std::io::Write;
use std::process::Command;

use serde_json::Value;
use slub_tests::{Run, output_of, xtask};
use tempfile::NamedTempFile;

const FORKS: &str = "docs/traces/forks.trace.gz";
const SMALL: &str = "docs/traces/trace-cmd.trace.gz";

/// The message of a command that must refuse, without a panic and without any result.
fn refusal(command: &mut Command) -> String {
    let run = Run::of(command).exits(1);
    assert_eq!(run.stdout, "", "{}", run.stderr);
    run.stderr
}

fn replay(args: &[&str]) -> Command {
    let mut command = xtask();
    command.arg("replay").args(args);
    command
}

fn json(command: &mut Command) -> Value {
    serde_json::from_str(&output_of(command.arg("--json"))).unwrap()
}

/// A trace of these events, each with its CPU.
fn trace_file<S: AsRef<str>>(events: impl IntoIterator<Item = (usize, S)>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    for (cpu, event) in events {
        writeln!(file, "              sh-1 [{cpu:03}] ..... 1.000000: {}", event.as_ref()).unwrap();
    }
    file
}
