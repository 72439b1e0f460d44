//! The main job, from the host's side: a trace goes in, and an export may come out.

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use anyhow::Result;
use lab::export::{LINE_MARK, PATH_MARK};
use lab::job::Job;

use super::Guest;
use crate::export::Destination;
use crate::{input, trace};

/// The trace that is replayed if none is named.
const USUAL_TRACE: &str = "forks";

/// What the main job can do besides. No other job can.
#[derive(clap::Args)]
#[group(conflicts_with_all = ["crash"])]
pub struct Extras {
    /// Print the heap's allocations and frees during the replay, as Linux's tracefs would
    #[arg(long)]
    trace_events: bool,
    /// Write proc/slabinfo, proc/buddyinfo and sys/kernel/slab under DIR
    #[arg(long, value_name = "DIR")]
    export: Option<PathBuf>,
}

pub fn run(file: Option<PathBuf>, extras: &Extras, guest: &Guest) -> Result<()> {
    let destination = extras.export.as_deref().map(Destination::new).transpose()?;
    let file = file.unwrap_or_else(|| trace::shipped(USUAL_TRACE));
    let trace = trace::read(&file)?.encode();
    let name = input::printable(&file.file_name().unwrap_or_default().to_string_lossy());
    let (print_events, export) = (extras.trace_events, destination.is_some());
    let job = Job::Replay { name: &name, trace: &trace, print_events, export };

    let mut output = ArchiveFilter { rest: io::stdout(), line: Vec::new(), archive: String::new() };
    guest.run(&job, &mut output)?;
    destination.map_or(Ok(()), |destination| destination.write(&output.archive))
}

/// Takes an archive out of the guest's output, and passes the other lines on.
struct ArchiveFilter<W> {
    rest: W,
    line: Vec<u8>,
    archive: String,
}

impl<W: Write> Write for ArchiveFilter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend(piece);
            if piece.ends_with(b"\n") {
                let line = std::mem::take(&mut self.line);
                if [PATH_MARK, LINE_MARK].iter().any(|mark| line.starts_with(mark.as_bytes())) {
                    self.archive += &String::from_utf8_lossy(&line);
                } else {
                    unless_closed(self.rest.write_all(&line))?;
                }
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        unless_closed(self.rest.flush())
    }
}

/// A reader that has seen enough, such as `head`, must not cut the archive short.
fn unless_closed(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::BrokenPipe { Ok(()) } else { Err(error) })
}
