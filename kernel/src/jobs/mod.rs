//! What the host can ask of the kernel. Each [`Job`] has a file here.

mod audit;
mod bench;
mod counters;
mod crash;
mod gate;
mod kvmalloc;
mod replay;
mod script;
mod torture;

use alloc::boxed::Box;
use core::error::Error;

use lab::job::{Exit, Job};
use smp::{Cpu, Node};

use crate::memory::HEAP;
use crate::{exit, sched};

/// A job's error becomes the command's.
type Outcome = Result<(), Box<dyn Error>>;

/// Runs the job in the first thread, and ends QEMU.
pub fn run(encoded: &'static [u8]) -> ! {
    match dispatch(encoded) {
        Ok(()) => exit::with(Exit::Passed),
        Err(error) => exit::fail(Exit::Failed, error),
    }
}

fn dispatch(encoded: &'static [u8]) -> Outcome {
    match Job::decode(encoded)? {
        Job::Replay { name, trace, print_events, export } => {
            replay::run(name, trace, print_events, export)
        }
        Job::Torture { length, seed } => torture::run(length, seed),
        Job::Kvmalloc => kvmalloc::run(),
        Job::Bench(plan) => bench::run(&plan),
        Job::Script { name, text } => script::run(name, text),
        Job::Shell { columns } => script::shell(columns),
        Job::Crash(how) => crash::run(how),
        Job::Counters => counters::run(),
    }
}

/// Prints what boot has found: a line for each node, and one for x2APIC mode.
fn describe_machine() {
    let topology = smp::topology();
    let nodes = || (0..topology.nodes()).map(Node::new);
    for node in nodes() {
        let cpus = Cpu::all().filter(|&cpu| topology.node_of(cpu) == node).count();
        print!("Node {}: {cpus} of {} CPUs", node.index(), topology.cpus());
        for zone in HEAP.zones().filter(|zone| zone.node.index() == node.index()) {
            print!(", {} MiB {}", zone.total >> 8, zone.kind.name());
        }
        if topology.nodes() > 1 {
            print!(", distances");
            nodes().for_each(|other| print!(" {}", topology.distance(node, other)));
        }
        println!();
    }
    if smp::local_x2apic_id().is_some() {
        print!("\nIn x2APIC mode, with the ids");
        let ids = Cpu::all().filter_map(|cpu| sched::pinned_to(cpu, smp::local_x2apic_id));
        ids.for_each(|id| print!(" {id}"));
        println!(".");
    }
}
