//! The main job: a trace of Linux's allocations, and then the stress.

use core::time::Duration;

use lab::replay::Replay;
use lab::stress::{self, Paths};
use lab::trace::Trace;
use lab::tracefs;
use slub::{Event, Platform};
use smp::SpinLock;

use super::{Outcome, audit, describe_machine};
use crate::kernel::Kernel;
use crate::memory::HEAP;

const STRESS_LENGTH: Duration = Duration::from_secs(2);

pub fn run(name: &str, trace: &[u8], print_events: bool, export: bool) -> Outcome {
    let trace = Trace::decode(trace)?;
    describe_machine();
    audit::audited(|| {
        println!("\nReplay of {name}");
        let replay = Replay::new(&HEAP, &trace)?;
        let before = Paths::of(HEAP.hooks());
        let run = || replay.side_by_side(&Kernel);
        let figures = if print_events { printing_events(run) } else { run() }?;
        print!("{figures}\nPaths taken\n{}", Paths::of(HEAP.hooks()).since(before));
        run_stress()?;
        // The objects that the trace never freed are still live, as they were in Linux.
        print!("\n{}", HEAP.slabinfo());
        if export {
            print!("{}", lab::export::archive(&HEAP));
        }
        Ok(replay.finish()?)
    })
}

/// Prints every allocation and free that any CPU makes while `body` runs.
fn printing_events<R>(body: impl FnOnce() -> R) -> R {
    let turn = SpinLock::new(());
    let print_line = |event: Event<'_>| {
        if let Some(call) = tracefs::call(event) {
            let columns = || tracefs::columns(HEAP.platform().cpu(), smp::clock::now());
            turn.with(|()| print!("{}{call}", columns()));
        }
    };
    print!("{}", tracefs::header(HEAP.platform().cpus()));
    HEAP.hooks().listening(&print_line, body)
}

fn run_stress() -> Outcome {
    let summary = stress::run(&HEAP, &Kernel, STRESS_LENGTH)?;
    print!("\nStress\n{summary}");
    if summary.refused() > 0 { Err("too little memory for the stress".into()) } else { Ok(()) }
}
