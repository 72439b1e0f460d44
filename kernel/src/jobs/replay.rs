//! The main job: a trace of Linux's allocations, and then the stress.

use core::time::Duration;

use lab::replay::Replay;
use lab::stress::{self, Paths};
use lab::trace::Trace;

use super::{Outcome, audit, describe_machine};
use crate::machine::Kernel;
use crate::memory::HEAP;

const STRESS_LENGTH: Duration = Duration::from_secs(2);

pub fn run(name: &str, trace: &[u8]) -> Outcome {
    let trace = Trace::decode(trace)?;
    describe_machine();
    audit::audited(|| {
        println!("\nReplay of {name}");
        let replay = Replay::new(&HEAP, &trace)?;
        let before = Paths::of(HEAP.hooks());
        let figures = replay.side_by_side(&Kernel)?;
        print!("{figures}\nPaths taken\n{}", Paths::of(HEAP.hooks()).since(before));
        run_stress()?;
        // The objects that the trace never freed are still live, as they were in Linux.
        print!("\n{}", HEAP.slabinfo());
        Ok(replay.finish()?)
    })
}

fn run_stress() -> Outcome {
    let summary = stress::run(&HEAP, &Kernel, STRESS_LENGTH)?;
    print!("\nStress\n{summary}");
    if summary.refused() > 0 { Err("too little memory for the stress".into()) } else { Ok(()) }
}
