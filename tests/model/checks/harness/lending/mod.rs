//! The harness for `Hosted`'s lending of CPUs to threads. It runs the real source in a simulated
//! process.
//!
//! Each thread is an actor with one of the machine's CPUs to itself. The CPUs that the threads
//! borrow exist only in `pool.rs`.

#[path = "../../../../../slub/src/platform/hosted/pool.rs"]
mod pool;
mod primitives;
mod process;
#[path = "../../../../../slub/src/platform/hosted/task.rs"]
mod task;
mod thread;

use std::cell::Cell;
use std::rc::Rc;

pub use process::System;
pub use thread::Thread;

use super::{Race, Setup};

/// Runs `threads` on each kind of system, in every schedule with at most this many preemptions.
///
/// Some schedule must make a thread wait, or the threads have not raced.
pub fn explore(system: System, preemptions: usize, threads: &[fn(&Thread)]) {
    let usual = System { has_barrier: true, buffers_stores: true, ..system };
    for system in [
        usual,
        System { has_barrier: false, ..usual },
        System { refuses_barrier: true, ..usual },
        System { buffers_stores: false, ..usual },
    ] {
        println!("{system:?}");
        let mut race = Race::new(Setup::SMALL);
        let (running, count) = (Rc::new(Cell::new(0)), threads.len());
        for (index, &body) in threads.iter().enumerate() {
            let running = running.clone();
            race.task(index, move |_| {
                if running.get() == 0 {
                    running.set(count);
                    process::start(system);
                }
                Thread::run(body);
                running.update(|running| running - 1);
                if running.get() == 0 {
                    process::alone(Thread::use_every_cpu);
                }
            });
        }
        race.explore(preemptions).contended();
    }
}
