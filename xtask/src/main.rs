//! `cargo xtask`: builds, boots, replays, compares and measures.

#[allow(dead_code)]
mod debian;
mod input;
#[allow(dead_code, unused_imports)]
mod qemu;
mod workspace;

use std::process::ExitCode;

use clap::Parser;

/// Linux's SLUB allocator in Rust, and a kernel that runs it.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {}

fn run(command: Command) -> anyhow::Result<()> {
    match command {}
}

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
