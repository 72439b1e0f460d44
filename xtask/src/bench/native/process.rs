//! A process of `bench/native`, which holds one allocator and measures it when it is told to.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, bail};
use lab::bench::NativeRequest;
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

pub struct Process {
    child: Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
}

impl Process {
    /// Starts `program` on a `request` for one sample, and waits until it has set itself up.
    pub fn start(program: &Path, request: &NativeRequest, pass: usize) -> Result<Self> {
        let mut command = Command::new(program);
        command.arg("--in-turns").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn()?;
        if request.threads == 1 {
            pin(&child, pass);
        }
        let (input, output) = child.stdin.take().zip(child.stdout.take()).context("no pipes")?;
        let mut process = Self { child, input, output: BufReader::new(output) };
        process.ask(&postcard::to_allocvec_cobs(request)?)?;
        Ok(process)
    }

    /// Lets it take its sample. Before and after, all its threads are blocked.
    pub fn take_turn(&mut self) -> Result<f64> {
        let answer = self.ask(b"\n")?;
        answer.trim().parse().with_context(|| format!("the benchmark printed {answer:?}"))
    }

    fn ask(&mut self, message: &[u8]) -> Result<String> {
        let mut answer = String::new();
        if self.input.write_all(message).is_err() || self.output.read_line(&mut answer)? == 0 {
            bail!("the benchmark ended with {}", self.child.wait()?);
        }
        Ok(answer)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once it has been waited for, giving back its memory cannot disturb the next sample.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Puts all the processes of a pass on one core, since two cores may run at different speeds.
fn pin(child: &Child, pass: usize) {
    let allowed = sched_getaffinity(None).unwrap_or_default();
    if let Some(core) = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).cycle().nth(pass)
    {
        let mut only = CpuSet::new();
        only.set(core);
        // A process that cannot be pinned gives noisier times, and the interval shows it.
        let _ = sched_setaffinity(Some(Pid::from_child(child)), &only);
    }
}
