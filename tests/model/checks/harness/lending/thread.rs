//! What a thread of a race can do, with the checks that go with each call.

use std::mem::ManuallyDrop;

use super::primitives::{PER_CPU_STRIDE, cpus};
use super::process::{self, critical_section, end_call, threads_inside};
use super::task::Task;

pub struct Thread(Task);

impl Thread {
    /// Runs `body` as a new thread, which exits without running the heap's destructor unless it
    /// calls [`end`](Self::end).
    pub(super) fn run(body: impl FnOnce(&Self)) {
        body(&Self(Task::new()));
    }

    /// Asserts that new threads can visit every CPU, mask on all of them at once, and fork.
    pub(super) fn use_every_cpu() {
        fn mask_on(cpus: usize) {
            if cpus > 0 {
                Thread::run(|thread| thread.masked(|| mask_on(cpus - 1)));
            }
        }
        mask_on(cpus());
        Self::run(|thread| {
            (0..cpus()).for_each(|cpu| thread.visit(cpu));
            assert!(thread.0.before_fork(u32::MAX));
            thread.0.after_fork_in_parent();
        });
    }

    fn cpu(&self) -> usize {
        self.0.base() / PER_CPU_STRIDE
    }

    /// Runs `body` in a critical section, which a nested masking must neither move nor end.
    fn inside(&self, body: impl FnOnce()) {
        let cpu = self.cpu();
        critical_section(cpu, || {
            self.0.restore(self.0.mask());
            body();
            assert!(self.0.is_masked() && self.cpu() == cpu, "a masked thread lost its CPU");
        });
    }

    /// Runs `body` with interrupts masked.
    pub fn masked(&self, body: impl FnOnce()) {
        let masking = self.0.mask();
        self.inside(body);
        self.0.restore(masking);
        assert!(!self.0.is_masked(), "a thread stayed masked");
        end_call();
    }

    /// Masks, uses its CPU's data, and unmasks, this many times.
    pub fn use_cpu(&self, times: usize) {
        (0..times).for_each(|_| self.masked(|| ()));
    }

    /// Uses the data of `cpu`, as a flush does.
    pub fn visit(&self, cpu: usize) {
        self.0.visit(cpu, &|| self.inside(|| assert_eq!(self.cpu(), cpu)));
        end_call();
    }

    /// Runs the heap's destructor for this thread.
    pub fn end(&self) {
        self.0.end();
        end_call();
    }

    /// Forks, with a fork handler that uses the heap, and checks that the child can use it too.
    pub fn fork(&self) {
        let was_masked = self.0.is_masked();
        assert!(self.0.before_fork(u32::MAX) && self.0.is_forking());
        if !was_masked {
            self.use_cpu(1);
        }
        process::step();
        assert!(threads_inside() == usize::from(was_masked), "a fork copied a critical section");
        process::alone(|| {
            // SAFETY: the child has a copy of all memory, so of this task and the lock that it
            // holds too. The copy is never dropped, and `alone` undoes what it does.
            let child = ManuallyDrop::new(unsafe { std::ptr::read(self) });
            child.0.after_fork_in_child();
            if was_masked {
                (1..cpus()).for_each(|_| Self::run(|thread| thread.use_cpu(1)));
            } else {
                child.use_cpu(1);
                Self::use_every_cpu();
            }
        });
        self.0.after_fork_in_parent();
        end_call();
    }
}
