//! The kernel in `ports/virt`, driven through `cargo xtask minimal` as a user would.
//!
//! The tests that boot it are ignored, because they may download a compiler and two emulators:
//! `cargo test --workspace --test ports -- --ignored` runs them.

mod boards;
mod booted;
mod device_tree;
mod refusals;

use slub_tests::{Run, xtask};

/// Runs `cargo xtask minimal` with the words of `arguments`, and `input` as its standard input.
fn minimal(arguments: &str, input: &str) -> Run {
    let mut command = xtask();
    command.arg("minimal").args(arguments.split(' '));
    Run::with_input(command, input.as_bytes())
}
