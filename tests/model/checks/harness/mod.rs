//! What runs a race: a machine whose every step is the scheduler's to give, and a heap on it.

mod arena;
pub mod lending;
mod machine;
mod memory;
mod platform;
mod race;
mod schedulers;
mod tests;
mod world;

pub use machine::machine;
pub use memory::note_read;
pub use platform::{Model, Swap, Watch};
pub use race::Race;
pub use world::{ModelHeap, Object, PAGE, Setup, World};
