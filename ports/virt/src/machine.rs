//! Implements `lab`'s machine traits: CPU 0 hands out tasks, and each CPU runs one at a time.

use core::hint;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use lab::machine::{Disturbances, Machine, Preemptive};
use slub::CpuId;
use spin::mutex::SpinMutex;

use crate::mailbox::Mailboxes;
use crate::platform::Virt;
use crate::{arch, cpus, tick};

static TASKS: Mailboxes = Mailboxes::new();

/// What every CPU but the first does. A task runs outside the IPI's handler, with interrupts on.
pub fn serve_tasks() -> ! {
    loop {
        cpus::sleep_until(|| TASKS.has_request());
        TASKS.serve();
    }
}

impl Machine for Virt {
    fn run_task_on(&self, cpu: CpuId, task: &mut (dyn FnMut() + Send)) {
        let task = SpinMutex::<_>::new(task);
        TASKS.run([cpu], &|| task.lock()());
    }

    fn run_task_on_all(&self, task: &(dyn Fn(CpuId) + Sync)) {
        TASKS.run(CpuId::all(cpus::count()), &|| task(arch::this_cpu()));
    }

    fn yield_now(&self) {
        hint::spin_loop();
    }
}

impl Preemptive for Virt {
    fn now(&self) -> Duration {
        arch::now()
    }

    fn tasks_per_cpu(&self) -> usize {
        1
    }

    fn run_roaming(
        &self,
        tasks: usize,
        task: &(dyn Fn(usize) + Sync),
        on_tick: &(dyn Fn() + Sync),
    ) -> Disturbances {
        assert!(tasks <= cpus::count(), "each task needs a CPU of its own");
        let ticks = AtomicU64::new(0);
        let handler = || {
            ticks.fetch_add(1, Relaxed);
            on_tick();
        };
        TASKS.run(CpuId::all(tasks), &|| tick::during(&handler, || task(arch::this_cpu().index())));
        Disturbances { ticks: ticks.into_inner(), migrations: 0 }
    }
}
