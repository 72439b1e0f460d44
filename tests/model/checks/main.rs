//! The real allocator, under every schedule up to a bound, and under random ones beyond it.
//!
//! `races` holds the cases, and `rig` runs them. `bounds` counts steps. `docs/testing.md` says what that shows.

extern crate slub_model as slub;

mod bounds;
mod races;
mod rig;
