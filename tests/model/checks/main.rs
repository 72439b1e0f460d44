//! The real allocator, under every schedule up to a bound, and under random ones beyond it.
//!
//! `races` holds the cases, and `harness` runs them. `bounds` counts steps. `docs/testing.md` says
//! what they show, and their limits.

extern crate slub_model as slub;

mod bounds;
mod harness;
mod races;
