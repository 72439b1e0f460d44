//! What a kernel that adopts the crate relies on, besides the caches themselves.

mod collections;
mod exhaustion;
mod existing_kernel;
mod kernel_pages;
mod machines;
mod mempool;
mod mock_kernel;
mod no_interrupts;
mod outside;
mod pressure;
mod rcu;
mod self_test;
mod support;
mod tiny;
mod typed;
mod vmalloc;
