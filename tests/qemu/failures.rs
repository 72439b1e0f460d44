//! Each way of going wrong has its own message, and a failing exit.

use slub_tests::Run;

use crate::exiting;

#[track_caller]
fn crash(how: &str) -> Run {
    exiting(1, &format!("qemu -smp 3 --crash {how}"))
}

#[test]
fn a_panic_names_its_cpu_its_place_and_its_callers() {
    let run = crash("panic");
    run.logs("CPU 2 panicked at kernel/src/jobs/crash.rs:").logs("this panic was asked for");
    run.logs("kernel::jobs::run  (kernel/src/jobs/mod.rs:").logs("error: the kernel crashed");
    assert_eq!(run.stdout, "");
}

#[test]
fn a_page_fault_names_its_address_and_function() {
    crash("page-fault").logs("CPU 2 had a page fault, writing to 0x0").logs("crash::write_to_null");
}

#[test]
fn a_stack_overflow_is_called_one() {
    crash("stack-overflow").logs("CPU 2 had a stack overflow").logs("crash::recurse");
}

#[test]
fn a_triple_fault_is_no_success() {
    crash("triple-fault").logs("triple fault");
}

#[test]
fn a_hang_is_stopped() {
    crash("hang --timeout 1").logs("error: the kernel seems to hang");
}

#[test]
fn a_leak_fails_the_run_and_is_traced_to_its_call_site() {
    let run = crash("leak --append slab_debug=U");
    run.logs("error: not every page came back").prints("kernel/src/jobs/crash.rs");
}

#[test]
fn a_heap_bug_fails_the_run_and_is_reported() {
    crash("use-after-free").logs("Poison overwritten").logs("error: the heap has reported a bug");
}

#[test]
fn too_little_memory_is_named_before_boot_and_after() {
    exiting(1, "qemu -m 1M").logs("error: too little memory: -m 1M");
    exiting(1, "qemu -smp 64 -m 16M").logs("error: too little memory");
}

#[test]
fn a_machine_that_cannot_be_is_refused() {
    exiting(2, "qemu --fast").logs("unexpected argument '--fast'");
    exiting(2, "qemu -smp 65").logs("1 to 64 CPUs");
    exiting(2, "qemu -m lots").logs("expected a size");
    exiting(2, "torture --seconds nan").logs("expected a number of seconds");
    exiting(1, "qemu --append slab_debug=Q").logs("boot option \"slab_debug=Q\"");
    exiting(1, "qemu --nodes 2 --memoryless 0,1").logs("no node with memory");
    exiting(1, "qemu -- -no-such-option").logs("-no-such-option").logs("error: QEMU failed");
}
