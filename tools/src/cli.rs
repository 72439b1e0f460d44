//! The command line.

use std::io;
use std::process::ExitCode;

use anyhow::Result;

use crate::installation::Installation;
use crate::{output, qemu, replay, script, standalone, torture, view};

/// Linux's SLUB allocator in Rust, and a kernel that runs it.
#[derive(clap::Parser)]
#[command(name = "slub", version, after_help = carried_files())]
pub struct Cli {
    /// What to do.
    #[command(subcommand)]
    pub command: Command,
}

/// The commands that need no checkout.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Boot the kernel, replay a Linux trace on its heap, and stress it
    Qemu(qemu::Args),
    /// Boot the kernel, and use every call of its heap at once, with memory running out
    Torture(torture::Args),
    /// Replay a trace of Linux's kmem events on the host, and report what it cost
    Replay(replay::Args),
    /// Print a slab script's transcript
    Run(script::Run),
    /// Turn a slab script or a trace into a page that steps through it
    View(view::Args),
}

impl Command {
    /// Runs it, with its result on standard output.
    pub fn run(self, installation: &dyn Installation) -> Result<()> {
        match self {
            Self::Qemu(args) => qemu::run(args, installation),
            Self::Torture(args) => torture::run(args, installation),
            Self::Replay(args) => replay::run(&args, installation),
            Self::Run(args) => script::run(args, installation),
            Self::View(args) => view::run(args, installation),
        }
    }
}

fn carried_files() -> String {
    let list: String = standalone::file_names().map(|name| format!("\n  {name}")).collect();
    format!("These files are built in, and can be named in any folder:{list}")
}

/// The process's status for a command's result. An error is printed on standard error.
pub fn exit_code(result: Result<()>) -> ExitCode {
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// A reader such as `head` has seen enough, which is no failure.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
