//! The allocator's API, on a simulated machine.

mod threads;
