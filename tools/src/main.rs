//! The `slub` command.

use std::process::ExitCode;

use clap::Parser;
use slub_tools::{Cli, Standalone, exit_code, qemu};

fn main() -> ExitCode {
    let Cli { command } = Cli::parse_from(qemu::double_dashes(std::env::args_os()));
    exit_code(command.run(&Standalone))
}
