//! The kernel in QEMU, driven through `cargo xtask` as a user would.

mod failures;
mod hosts;
mod machines;
mod supervision;
mod terminal;
mod torture;
mod x2apic;

use slub_tests::{Run, xtask};

/// Runs xtask with the words of `arguments`, and requires this exit code.
#[track_caller]
fn exiting(code: i32, arguments: &str) -> Run {
    Run::of(xtask().args(arguments.split(' '))).exits(code)
}

/// A run that ends with every page back, and no complaint from the kernel.
#[track_caller]
fn clean(arguments: &str) -> Run {
    let run = exiting(0, arguments);
    run.prints("Every page came back");
    run
}
