//! What runs a race: a machine whose every step is the scheduler's to give, and a heap on it.

mod arena;
pub mod lending;
mod machine;
mod platform;
mod race;
mod schedulers;
mod tests;
mod world;

pub use platform::Swap;
pub use race::Race;
pub use world::{Object, Setup, World};
