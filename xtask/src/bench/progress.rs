//! How far a run has got.

use slub_tools::output;
use slub_tools::progress::{self, ProgressBar};

/// Says on standard error what is being measured: by a bar on a terminal, and by lines in a log.
pub struct Progress {
    bar: ProgressBar,
    begun: usize,
    total: usize,
}

impl Progress {
    pub fn new(total: usize) -> Self {
        Self { bar: progress::steps(total as u64, ""), begun: 0, total }
    }

    pub fn step(&mut self, what: &str, cpus: usize) {
        let what = format!("{what}, {}", bench_report::cpus(cpus));
        self.bar.set_position(self.begun as u64);
        self.begun += 1;
        if self.bar.is_hidden() {
            output::note(format_args!("[{}/{}] {what}", self.begun, self.total));
        }
        self.bar.set_message(what);
    }
}
