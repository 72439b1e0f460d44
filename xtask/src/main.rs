//! `cargo xtask`: builds, boots, replays, compares and measures.

mod bench;
mod conform;
mod debian;
mod export;
mod faults;
mod input;
mod linux;
mod minimal;
mod qemu;
mod replay;
mod script;
mod suite;
mod torture;
mod trace;
mod view;
mod workspace;

use std::io;
use std::process::ExitCode;

use clap::Parser;

/// Linux's SLUB allocator in Rust, and a kernel that runs it.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Boot the kernel, replay a Linux trace on its heap, and stress it
    Qemu(qemu::Args),
    /// Check the format, lint everything, and run every test
    Test,
    /// Boot the kernel, and use every call of its heap at once, with memory running out
    Torture(torture::Args),
    /// Boot the minimal kernel of the porting guide
    Minimal,
    /// Replay a trace of Linux's kmem events on the host, and report what it cost
    Replay(replay::Args),
    /// Print a slab script's transcript
    Run(script::Run),
    /// Turn a slab script or a trace into a page that steps through it
    View(view::Args),
    /// Compare our transcripts with Linux's
    Conform(conform::Args),
    /// Plant bugs in a copy of the allocator, one at a time, and show that the model checker finds each
    Faults(faults::Args),
    /// Measure the allocator beside real Linux and other allocators
    Bench(bench::Args),
    /// Print the transcript that real Linux 6.12 gives for a slab script
    Linux(script::File),
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Qemu(args) => qemu::run(args),
        Command::Test => suite::run(),
        Command::Torture(args) => torture::run(args),
        Command::Minimal => minimal::run(),
        Command::Replay(args) => replay::run(&args),
        Command::Run(args) => script::run(args),
        Command::View(args) => view::run(args),
        Command::Conform(args) => conform::run(args),
        Command::Faults(args) => faults::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Linux(file) => script::run_on_linux(file),
    }
}

/// A reader such as `head` has seen enough, which is no failure.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

fn main() -> ExitCode {
    match run(Command::parse_from(qemu::double_dashes(std::env::args_os()))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
