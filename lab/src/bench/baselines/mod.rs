//! The two designs that came before SLUB, as the textbooks give them, to show why it exists.

mod slab;
mod slob;

pub use slab::Slab;
pub use slob::Slob;
