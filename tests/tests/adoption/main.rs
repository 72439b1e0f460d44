//! What a kernel that adopts the crate relies on, besides the caches themselves.

mod mempool;
mod support;
mod vmalloc;
