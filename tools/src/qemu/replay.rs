//! The main job, from the host's side: a trace goes in, and an export may come out.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use lab::export::{LINE_MARK, PATH_MARK};
use lab::job::Job;
use lab::printable;
use lab::trace::Trace;

use super::apic::Apic;
use super::guest::Guest;
use super::spelling::Mebibytes;
use super::verdict::HeldReport;
use crate::export::Destination;
use crate::installation::{DEFAULT_TRACE, Installation};
use crate::{output, replay, trace};

/// The most that a step takes in the initrd and in the table of live objects.
const BYTES_PER_STEP: u64 = 36;
/// Generous bounds under emulation, where the serial port is slow.
const TIME_PER_STEP: Duration = Duration::from_micros(50);
const TIME_PER_PRINTED_STEP: Duration = Duration::from_millis(5);
const TIME_PER_MEBIBYTE: Duration = Duration::from_millis(20);

/// The main job's flags, which no other job takes.
#[derive(clap::Args)]
#[group(id = "main_job", conflicts_with = "job")]
pub struct Args {
    /// Replay this trace of Linux's kmem events, in place of the shipped `forks`
    #[arg(long, value_name = "FILE")]
    replay: Option<PathBuf>,
    /// Print the heap's allocations and frees during the replay, as Linux's tracefs would
    #[arg(long)]
    trace_events: bool,
    /// Write proc/slabinfo, proc/buddyinfo and sys/kernel/slab under DIR
    #[arg(long, value_name = "DIR")]
    export: Option<PathBuf>,
    /// Print the whole report on a terminal too, where only the verdict is usual
    #[arg(long)]
    full: bool,
}

pub fn run(
    args: Args,
    mut guest: Guest,
    apic: Apic,
    installation: &dyn Installation,
) -> Result<()> {
    let destination = args.export.as_deref().map(Destination::new).transpose()?;
    let (input, file) = match args.replay {
        Some(file) => (installation.open(&file, trace::LIMITS)?, file),
        None => (installation.default_trace(trace::LIMITS)?, DEFAULT_TRACE.into()),
    };
    let name = printable(&file.file_name().unwrap_or_default().to_string_lossy());
    let (print_events, export) = (args.trace_events, destination.is_some());
    let trace = trace::read(input)?;
    make_room(&mut guest, &trace, print_events)?;
    let job = Job::Replay { name: &name, trace: &trace.encode(), print_events, export };

    let boot = |rest: &mut (dyn Write + Send)| {
        let mut filter = ArchiveFilter { rest, line: Vec::new(), archive: String::new() };
        guest.run_with(apic, installation, &job, &mut filter).map(|()| filter.archive)
    };
    // Events and a debugger are watched as they go.
    let is_brief = io::stdout().is_terminal() && !(args.full || print_events || guest.gdb);
    let archive = if is_brief {
        let mut report = HeldReport::default();
        let archive = boot(&mut report);
        let text = report.finish(archive.is_ok());
        output::print(&text)?;
        archive
    } else {
        boot(&mut io::stdout())
    }?;
    destination.map_or(Ok(()), |destination| destination.write(&archive))
}

/// Raises the memory and the time that the user has left open to what a large trace needs.
fn make_room(guest: &mut Guest, trace: &Trace<'_>, print_events: bool) -> Result<()> {
    let steps = trace.steps.len() as u32;
    let written = trace.objects.iter().map(|object| u64::from(object.size)).sum::<u64>() >> 20;
    guest.busy_for = steps * if print_events { TIME_PER_PRINTED_STEP } else { TIME_PER_STEP }
        + TIME_PER_MEBIBYTE * written as u32;
    if guest.machine.memory.is_some() {
        return Ok(());
    }
    // A replay on the host measures the heap. It is doubled for CPUs that take turns otherwise.
    let heap = 2 * replay::peak_bytes(trace, guest.machine.smp().cpus(), guest.options()?)?;
    let needed = (u64::from(steps) * BYTES_PER_STEP + heap as u64) >> 20;
    let usual = guest.machine.memory();
    if needed > usual.0 / 4 {
        guest.machine.memory = Some(Mebibytes(usual.0 + needed));
    }
    Ok(())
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
