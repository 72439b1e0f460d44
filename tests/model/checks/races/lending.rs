//! `Hosted`'s threads, as they take CPUs from each other, end, and fork.

use crate::harness::lending::{System, Thread, explore};

const ONE_CPU: System = System::with_cpus(1);
const TWO_CPUS: System = System::with_cpus(2);

fn use_once(thread: &Thread) {
    thread.use_cpu(1);
}

fn use_twice(thread: &Thread) {
    thread.use_cpu(2);
}

#[test]
fn two_threads_take_one_cpu_from_each_other() {
    explore(ONE_CPU, 3, &[use_twice, use_twice]);
}

#[test]
fn three_threads_share_two_cpus() {
    explore(TWO_CPUS, 2, &[use_twice, use_once, use_once]);
}

#[test]
fn a_flush_visits_a_cpu_that_is_in_use() {
    let flush = |thread: &Thread| {
        thread.use_cpu(1);
        thread.visit(0);
        thread.visit(1);
        thread.use_cpu(1);
    };
    explore(TWO_CPUS, 2, &[use_twice, flush]);
}

/// Once a barrier on one owner has been refused, the other must not go on relying on it.
#[test]
fn an_owner_visits_another_and_is_visited() {
    let visit_between_uses = |thread: &Thread| {
        thread.use_cpu(1);
        thread.visit(0);
        thread.use_cpu(1);
    };
    explore(TWO_CPUS, 2, &[use_once, visit_between_uses, |thread| thread.visit(1)]);
}

#[test]
fn a_thread_ends_and_calls_again_while_another_takes_its_cpu() {
    let end = |thread: &Thread| {
        thread.use_cpu(1);
        thread.end();
        thread.use_cpu(1);
    };
    explore(ONE_CPU, 3, &[end, use_twice]);
}

#[test]
fn threads_with_no_record_share_a_cpu_as_guests() {
    explore(ONE_CPU.out_of_memory(), 2, &[use_twice, use_once, |thread| thread.visit(0)]);
}

#[test]
fn a_thread_forks_while_another_masks() {
    explore(TWO_CPUS, 2, &[use_twice, Thread::fork]);
}

#[test]
fn a_thread_forks_while_another_queues_for_a_cpu() {
    explore(ONE_CPU, 2, &[use_twice, use_once, Thread::fork]);
}

#[test]
fn a_masked_thread_forks_while_another_does() {
    let fork_then_use = |thread: &Thread| {
        thread.fork();
        thread.use_cpu(1);
    };
    explore(TWO_CPUS, 2, &[fork_then_use, |thread| thread.masked(|| thread.fork())]);
}

#[test]
fn two_threads_fork_at_once() {
    explore(TWO_CPUS, 2, &[Thread::fork, Thread::fork]);
}
