//! Linux's SLUB allocator.

#![no_std]

mod ids;

pub use ids::{CpuId, NodeId, Order};
