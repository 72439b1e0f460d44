//! The benchmark: its workloads, its baselines, and `cargo xtask bench`.

mod baselines;
mod command;
mod footprint;
mod ledger;
mod sharing;
mod workloads;
