//! What a kernel that adopts the crate relies on, besides the caches themselves.

mod collections;
mod mempool;
mod self_test;
mod support;
mod typed;
mod vmalloc;
