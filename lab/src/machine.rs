//! What an experiment needs from the machine that it runs on.

use core::time::Duration;

use slub::{CpuId, NodeId};

/// CPUs that run tasks: the guest kernel's, or host threads that stand for them.
pub trait Machine: Sync {
    /// Runs `task` pinned to `cpu`, where it may block, and waits for it.
    fn run_task_on(&self, cpu: CpuId, task: &mut (dyn FnMut() + Send));

    /// Runs one `task` pinned to each CPU, side by side, and waits for them all.
    fn run_task_on_all(&self, task: &(dyn Fn(CpuId) + Sync));

    /// Lets others run while this task waits for one of them.
    fn yield_now(&self);

    /// Runs `work` in a pinned task, and lets no grace period end meanwhile. The default is for a
    /// machine on which no benchmark has any.
    fn delaying_grace_periods(&self, work: &mut dyn FnMut()) {
        work();
    }

    /// The NUMA node of `cpu`, which may have no memory. By default there is one node.
    #[doc(alias = "cpu_to_node")]
    fn cpu_node(&self, _cpu: CpuId) -> NodeId {
        NodeId::new(0)
    }
}

/// A machine whose timer interrupts its tasks at any instruction, and may move them between CPUs.
pub trait Preemptive: Machine {
    /// The time since it started.
    fn now(&self) -> Duration;

    /// How many tasks keep a CPU busy. With the default of two, they preempt each other. A machine
    /// that cannot switch tasks gives one.
    fn tasks_per_cpu(&self) -> usize {
        2
    }

    /// Runs `task(0)` to `task(tasks - 1)` side by side on any CPUs, and waits for them all.
    /// Meanwhile every timer interrupt calls `on_tick`, which must not block.
    fn run_roaming(
        &self,
        tasks: usize,
        task: &(dyn Fn(usize) + Sync),
        on_tick: &(dyn Fn() + Sync),
    ) -> Disturbances;
}

/// What a [`Preemptive`] machine did to its tasks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Disturbances {
    /// Timer interrupts.
    pub ticks: u64,
    /// Moves to another CPU.
    pub migrations: u64,
}
