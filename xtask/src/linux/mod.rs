//! Real Linux 6.12: the reference that scripts are compared with and benchmarks measured against,
//! and a kernel that runs on our allocator. The benchmark also builds the newest Linux 7.

mod boot;
mod build;
mod config;
mod glue;
pub mod guest;
mod probe;
mod script;
mod source;
mod tools;
mod wire;

pub use boot::{Boot, TIMEOUT, boot, with_sockets};
pub use build::Kernel;
pub use config::{Allocator, Flavour};
pub use probe::transcripts;
pub use script::run;
