//! The harness that runs a race: a simulated machine on which a scheduler picks every step, and a
//! heap on that machine.

mod arena;
mod fixture;
pub mod lending;
mod machine;
mod memory;
mod platform;
mod race;
mod schedulers;
mod tests;

pub use fixture::{Fixture, ModelHeap, Object, PAGE, Setup};
pub use machine::machine;
pub use memory::note_read;
pub use platform::{Model, ModelConfig, Swap};
pub use race::Race;
