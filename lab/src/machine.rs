//! What an experiment needs from the machine that it runs on.

use slub::CpuId;

/// CPUs that run tasks: the guest kernel's, or host threads that stand for them.
pub trait Machine: Sync {
    /// Runs `task` pinned to `cpu`, where it may block, and waits for it.
    fn run_task_on(&self, cpu: CpuId, task: &mut (dyn FnMut() + Send));

    /// Runs one `task` pinned to each CPU, side by side, and waits for them all.
    fn run_task_on_all(&self, task: &(dyn Fn(CpuId) + Sync));

    /// Lets others run while this task waits for one of them.
    fn yield_now(&self);
}
