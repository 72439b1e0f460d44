//! Boots Linux with the probe inside, and turns its answers into transcripts.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use lab::script::{Script, Shape};
use slub::NodeId;
use slub_tools::qemu::{self, Process};

use super::build::{Flavour, Kernel};
use super::wire;
use crate::checkout::Checkout;

/// `CONFIG_NR_CPUS` in `linux/kernel.config`.
const MOST_CPUS: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// The transcript that Linux gives for each of `scripts`, or else how the script stopped Linux.
///
/// They name one machine, and share a boot. Each must have run on our allocator first.
pub fn transcripts(scripts: &[Script<'_>]) -> Result<Vec<Result<String>>> {
    let mut done = Vec::new();
    while done.len() < scripts.len() {
        done.extend(boot(&scripts[done.len()..])?);
    }
    Ok(done)
}

/// Runs `scripts` up to the first that stops Linux.
fn boot(scripts: &[Script<'_>]) -> Result<Vec<Result<String>>> {
    let shape = scripts[0].shape();
    ensure!(shape.cpus() <= MOST_CPUS, "this build of Linux has {MOST_CPUS} CPUs at most");
    let input: String = scripts.iter().copied().map(wire::encode).collect::<Result<_>>()?;

    let dir = tempfile::tempdir()?;
    fs::write(dir.path().join("scripts"), input)?;
    let mut qemu = machine(shape, &Kernel::build(Flavour::Probe)?, dir.path())?;
    let status = Process::spawn(&mut qemu)?.wait(Some(TIMEOUT))?;
    ensure!(status.is_some(), "Linux did not finish in {} minutes", TIMEOUT.as_secs() / 60);
    let read = |name| fs::read(dir.path().join(name)).context("QEMU did not start");
    let (output, console) = (read("results")?, read("console")?);
    ensure!(!output.is_empty(), "Linux did not boot{}", last_words(&console));

    let output = String::from_utf8_lossy(&output);
    let mut results = output.split_inclusive('\0').map_while(|result| result.strip_suffix('\0'));
    let mut transcripts = Vec::new();
    for script in scripts {
        let given = transcript(*script, &mut results);
        transcripts.push(given.map_err(|stop| anyhow!("{stop}{}", last_words(&console))));
        if transcripts.last().is_some_and(Result::is_err) {
            break;
        }
    }
    Ok(transcripts)
}

/// Joins a script's lines to the probe's results.
fn transcript<'a>(
    script: Script<'_>,
    results: &mut impl Iterator<Item = &'a str>,
) -> Result<String> {
    results.next().context("Linux crashed before the script")?;
    let mut transcript = String::new();
    for (number, line) in script.lines() {
        let result = if line.command.is_some() { results.next() } else { Some("") };
        let result = result.with_context(|| format!("line {number}: Linux crashed"))?;
        transcript.extend([&line.echo, result, "\n"]);
    }
    Ok(transcript)
}

/// The line of the console that says why Linux stopped.
pub fn last_words(console: &[u8]) -> String {
    let console = String::from_utf8_lossy(console);
    let fatal =
        |line: &&str| ["Oops", "kernel BUG", "Kernel panic"].iter().any(|s| line.contains(s));
    console.lines().find(fatal).map_or(String::new(), |line| format!(" with \"{}\"", line.trim()))
}

/// QEMU with this shape. It runs in `dir`, so that no path needs QEMU's escaping.
fn machine(shape: Shape, kernel: &Kernel, dir: &Path) -> Result<Command> {
    let node_mib = shape.node_mebibytes();
    let mut qemu = qemu::command(&Checkout)?;
    qemu.current_dir(dir).stdin(Stdio::null()).stdout(Stdio::null());
    // Linux spins while it waits for other CPUs, so 64 of them boot ten times faster on one thread.
    qemu.args(["-accel", "tcg,thread=single", "-cpu", "qemu64,+cx16"]);
    qemu.args(["-smp", &format!("{0},sockets={0}", shape.cpus())]);
    qemu.args(["-m", &(node_mib * shape.nodes()).to_string()]);
    for node in NodeId::all(shape.nodes()).filter(|_| shape.nodes() > 1) {
        let cpus = shape.cpus_of(node);
        qemu.args(["-object", &format!("memory-backend-ram,id=m{node},size={node_mib}M")]);
        qemu.args(["-numa", &format!("node,memdev=m{node},cpus={}-{}", cpus.start, cpus.end - 1)]);
    }
    qemu.arg("-kernel").arg(kernel.image()).args(["-initrd", "scripts"]);
    // Reports are not printed: the probe has their titles, and a serial port is slow.
    // The timer check fails on a busy host.
    qemu.args(["-append", "console=ttyS0 loglevel=1 panic=-1 no_timer_check"]);
    qemu.args(["-serial", "file:console", "-debugcon", "file:results"]);
    qemu.args(["-device", "isa-debug-exit,iobase=0xf4"]);
    Ok(qemu)
}
