//! Booting kernels in QEMU: any kernel by [`command`] and [`Process`], and ours by [`Guest`].

mod apic;
mod backtrace;
mod cli;
mod gdb;
mod guest;
mod install;
pub mod machine;
mod process;
mod replay;
mod script;
pub mod spelling;
mod terminal;
mod verdict;

pub(crate) use apic::Apic;
pub use cli::{Args, run};
pub use guest::{Guest, seconds};
pub use install::{Arch, command, command_for};
pub use process::Process;
pub use spelling::{Mebibytes, double_dashes};
