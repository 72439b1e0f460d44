//! The main job's report, cut down to one screen.

use std::io::{self, Write};

use crate::progress::{self, ProgressBar};

const MOST_NODE_LINES: usize = 2;
/// How the rows of the stress that are shown begin.
const STRESS_ROWS: [&str; 5] =
    ["migrations", "objects allocated", "allocated in", "freed on", "tid mismatches"];
const HINT: &str = "(--full adds the paths taken, slabinfo and the live objects.)";

/// Holds the report back while the job runs, and shows a spinner from its first byte.
#[derive(Default)]
pub struct HeldReport {
    bytes: Vec<u8>,
    spinner: Option<ProgressBar>,
}

impl HeldReport {
    /// What to print: the verdict if the job passed, and otherwise all that the kernel said.
    pub fn finish(self, passed: bool) -> String {
        let report = String::from_utf8_lossy(&self.bytes);
        if passed { verdict(&report) } else { report.into_owned() }
    }
}

impl Write for HeldReport {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.spinner.get_or_insert_with(|| {
            progress::spinner("replaying the trace, then stressing the heap")
        });
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn verdict(report: &str) -> String {
    let sections = report.split("\n\n").map(|section| abridge(&Vec::from_iter(section.lines())));
    let sections = Vec::from_iter(sections.filter(|section| !section.is_empty()));
    format!("{}\n{HINT}\n", sections.join("\n\n"))
}

/// What is shown of one section. One that is not known here is shown whole.
fn abridge(lines: &[&str]) -> String {
    let Some(&title) = lines.first() else { return String::new() };
    match title.split(' ').next() {
        Some("Paths" | "slabinfo" | "Live") => String::new(),
        Some("Node") if lines.len() > MOST_NODE_LINES => {
            let first = title.split(", distances").next().unwrap_or(title);
            format!("{first}\nand {} more nodes", lines.len() - 1)
        }
        Some("Stress") => {
            let is_shown =
                |row: &&str| STRESS_ROWS.iter().any(|name| row.trim_start().starts_with(name));
            let rows = lines.iter().copied().filter(is_shown);
            Vec::from_iter([title].into_iter().chain(rows)).join("\n")
        }
        _ => lines.join("\n"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_cut_from_a_job_that_failed() {
        let text = "Paths taken\n  alloc_slab 1\n\nLive at shutdown\n  1 64 kmalloc-64\n";
        let mut report = HeldReport::default();
        report.write_all(text.as_bytes()).unwrap();
        assert_eq!(report.finish(false), text);
    }
}
