//! Real Linux 6.12: the reference that scripts are compared with, and benchmarks measured against.

mod build;
mod probe;
mod script;
mod source;
mod wire;

pub use build::{Flavour, Kernel};
pub use probe::{last_words, transcripts};
pub use script::run;
