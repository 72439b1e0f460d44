//! `Hosted` in the places where a `malloc` has to work: at a thread's end, across a `fork`, under
//! limits, in a sandbox or a shared library, and before the program has had a say.

#![cfg(target_os = "linux")]

mod environment;
mod fork;
mod growing;
mod limits;
mod memory;
mod process;
mod release;
mod retention;
mod sandbox;
mod threads;
mod unload;
mod waiting;

use slub::{Heap, Hosted};

#[global_allocator]
static HEAP: Heap<Hosted> = Heap::new(Hosted::new());

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
