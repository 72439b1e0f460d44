//! Implements `lab`'s machine traits, so that its workloads run on this kernel's threads.

use core::iter;
use core::time::Duration;

use lab::machine::{Disturbances, Machine, Preemptive};
use slub::{CpuId, NodeId, Platform};
use smp::Cpu;

use crate::kernel::Kernel;
use crate::rcu::Rcu;
use crate::sched::{self, Affinity};

/// Short, so that many interrupts land within the few instructions of a fast path.
const ROAMING_SLICE: Duration = Duration::from_micros(200);

impl Machine for Kernel {
    fn run_task_on(&self, cpu: CpuId, task: &mut (dyn FnMut() + Send)) {
        sched::pinned_to(Cpu::new(cpu.index()), task);
    }

    fn run_task_on_all(&self, task: &(dyn Fn(CpuId) + Sync)) {
        sched::run_threads(Cpu::all().map(Affinity::Pinned), &|n| task(CpuId::new(n)));
    }

    fn delaying_grace_periods(&self, work: &mut dyn FnMut()) {
        Rcu::read_pinned(work);
    }

    fn yield_now(&self) {
        sched::relax();
    }

    fn cpu_node(&self, cpu: CpuId) -> NodeId {
        self.node_of(cpu)
    }
}

impl Preemptive for Kernel {
    fn now(&self) -> Duration {
        smp::clock::now()
    }

    fn run_roaming(
        &self,
        tasks: usize,
        task: &(dyn Fn(usize) + Sync),
        on_tick: &(dyn Fn() + Sync),
    ) -> Disturbances {
        let (ticks, migrations) = (sched::ticks(), sched::migrations());
        sched::with_ticks(ROAMING_SLICE, on_tick, || {
            sched::run_threads(iter::repeat_n(Affinity::Roaming, tasks), task);
        });
        Disturbances { ticks: sched::ticks() - ticks, migrations: sched::migrations() - migrations }
    }
}
