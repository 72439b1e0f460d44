//! The main job: a trace of Linux's allocations, and then the stress.

use core::time::Duration;

use lab::stress;
use lab::trace::Trace;

use super::{Outcome, audit, describe_machine};
use crate::machine::Kernel;
use crate::memory::HEAP;

const STRESS_LENGTH: Duration = Duration::from_secs(2);

pub fn run(name: &str, trace: &[u8]) -> Outcome {
    let _ = (name, Trace::decode(trace)?);
    describe_machine();
    audit::audited(|| {
        let summary = stress::run(&HEAP, &Kernel, STRESS_LENGTH)?;
        println!("\nStress\n{summary}");
        if summary.refused() > 0 {
            return Err("too little memory for the stress; raise -m".into());
        }
        print!("{}", HEAP.slabinfo());
        Ok(())
    })
}
