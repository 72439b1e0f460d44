//! How far a run has got.

use std::io::{self, IsTerminal};

use super::figure;

/// Says on standard error what is being measured: in place on a terminal, and by lines in a log.
pub struct Progress {
    done: usize,
    total: usize,
}

impl Progress {
    pub fn new(total: usize) -> Self {
        Self { done: 0, total }
    }

    pub fn step(&mut self, what: &str, cpus: usize) {
        self.done += 1;
        let line = format!("[{}/{}] {what}, {}", self.done, self.total, figure::cpus(cpus));
        if io::stderr().is_terminal() { eprint!("\r\x1b[K{line}") } else { eprintln!("{line}") }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if io::stderr().is_terminal() {
            eprint!("\r\x1b[K");
        }
    }
}
