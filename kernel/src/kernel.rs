//! The type that stands for this kernel. It lies below the modules that implement its traits, so
//! that `memory` can name it without using the scheduler.

/// The CPUs of this machine: a [`slub::Platform`] for a heap, and a `Machine` for `lab`.
#[derive(Clone, Copy)]
pub struct Kernel;
