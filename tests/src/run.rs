//! Runs a command to its end, and checks what it printed.

use std::process::{Command, Output};

/// How a command ended.
#[derive(Debug)]
pub struct Run {
    command: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

impl Run {
    /// Runs `command`.
    pub fn of(command: &mut Command) -> Self {
        Self::new(format!("{command:?}"), command.output().unwrap())
    }

    /// Runs `command` with `input` as its standard input, which it need not read to the end.
    pub fn with_input(command: Command, input: &[u8]) -> Self {
        let shown = format!("{command:?}");
        Self::new(
            shown,
            assert_cmd::Command::from_std(command).write_stdin(input).output().unwrap(),
        )
    }

    fn new(command: String, Output { status, stdout, stderr }: Output) -> Self {
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { command, code: status.code(), stdout, stderr }
    }

    /// Requires this exit code.
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}\n{}\n{}", self.command, self.stdout, self.stderr);
        self
    }

    /// Requires success, and returns the standard output.
    #[track_caller]
    pub fn success(self) -> String {
        self.exits(0).stdout
    }

    /// Requires exit code 1 and `cause` on standard error, and returns the standard output.
    #[track_caller]
    pub fn fails_with(self, cause: &str) -> String {
        let run = self.exits(1);
        run.logs(cause);
        run.stdout
    }

    /// Requires `text` on standard output.
    #[track_caller]
    pub fn prints(&self, text: &str) -> &Self {
        assert!(self.stdout.contains(text), "{}: no {text:?} in\n{}", self.command, self.stdout);
        self
    }

    /// Requires `text` on standard error.
    #[track_caller]
    pub fn logs(&self, text: &str) -> &Self {
        assert!(self.stderr.contains(text), "{}: no {text:?} in\n{}", self.command, self.stderr);
        self
    }

    /// The number that ends the first line of output to start with `label`.
    #[track_caller]
    pub fn figure(&self, label: &str) -> u64 {
        let line = self.stdout.lines().find(|line| line.trim_start().starts_with(label));
        let figure = line.and_then(|line| line.rsplit(' ').next()?.parse().ok());
        figure.unwrap_or_else(|| panic!("no figure for {label:?} in\n{}", self.stdout))
    }

    /// Requires the [figure](Self::figure) of each label to be above zero.
    #[track_caller]
    pub fn counts_some(&self, labels: &[&str]) {
        for label in labels {
            assert!(self.figure(label) > 0, "{label:?} is zero in\n{}", self.stdout);
        }
    }
}

/// The standard output of `command`, which must succeed.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    Run::of(command).success()
}
