//! Booting kernels in QEMU.

mod install;
mod process;

pub use install::command;
pub use process::Process;
