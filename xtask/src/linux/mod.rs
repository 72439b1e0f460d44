//! Real Linux 6.12: the reference that scripts are compared with, and benchmarks measured against.

mod boot;
mod build;
mod probe;
mod script;
mod source;
mod wire;

pub use boot::{Boot, TIMEOUT, boot};
pub use build::{Flavour, Kernel};
pub use probe::transcripts;
pub use script::run;
