//! The kernel's platform type. Its traits are implemented in `platform` and `machine`, so that
//! `memory` can name it without depending on the scheduler.

/// The CPUs of this machine: a [`slub::Platform`] for a heap, and a `Machine` for `lab`.
#[derive(Clone, Copy)]
pub struct Kernel;
