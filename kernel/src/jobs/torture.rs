//! The torture, on the kernel's own heap.

use core::time::Duration;

use lab::torture::{self, Facilities};
use slub::CpuId;
use smp::Cpu;

use super::{Outcome, audit, describe_machine};
use crate::machine::Kernel;
use crate::memory::{HEAP, VMALLOC};
use crate::rcu::Rcu;
use crate::sched;

pub fn run(length: Duration, seed: u64) -> Outcome {
    describe_machine();
    audit::audited(|| {
        println!("\nTorture for {length:?}, with seed {seed}");
        let summary = torture::run(&HEAP, &VMALLOC, &Kernel, length, seed)?;
        print!("{summary}");
        Ok(())
    })
}

impl Facilities for Kernel {
    fn rcu_read(&self, reader: &dyn Fn()) {
        Rcu::read(reader);
    }

    fn while_offline(&self, cpu: CpuId, work: &dyn Fn()) {
        sched::while_offline(Cpu::new(cpu.index()), || HEAP.flush_this_cpu(), work);
    }
}
