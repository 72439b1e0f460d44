//! A small x86-64 SMP kernel whose heap is SLUB. It boots, runs one [job](lab::job), and ends QEMU.
//!
//! Physical memory is mapped one to one, everything runs in ring 0, and a thread can be preempted
//! and moved to another CPU at any instruction at which interrupts are not masked.

#![no_std]
#![no_main]

extern crate alloc;

#[macro_use]
mod console;

mod boot;
mod crash;
mod exit;
mod interrupts;
mod jobs;
mod kernel;
mod machine;
mod memory;
mod platform;
mod rcu;
mod sched;
