//! The main job, on machines of many shapes.

use slub_tests::Run;

use crate::clean;

#[track_caller]
pub fn main_job(machine: &str) -> Run {
    let run = clean(&format!("qemu {machine}"));
    assert_eq!((run.figure("allocations"), run.figure("remote_frees")), (6422, 3676));
    run.counts_some(&["tid mismatches", "allocated in timer interrupts"]);
    run
}

#[test]
fn eight_cpus_replay_race_and_print_slabinfo() {
    let run = main_job("-smp 8");
    run.prints("Node 0: 8 of 8 CPUs").prints("slabinfo - version: 2.1").prints("\ndentry ");
    run.counts_some(&["migrations", "freed on another CPU"]);
    assert!(!run.stdout.contains("x2APIC"), "xAPIC mode is the default");
}

#[test]
fn one_cpu_races_with_its_own_interrupts() {
    assert_eq!(main_job("-smp 1 -m 64M").figure("migrations"), 0);
}

#[test]
fn sixty_four_cpus_fit_in_64_mebibytes() {
    main_job("-smp 64 -m 64M").prints("64 of 64 CPUs");
}

#[test]
fn sparse_apic_ids_and_a_node_without_memory_are_found() {
    let run = main_job("-smp 6,sockets=2,cores=3 --nodes 2 --memoryless 0");
    run.prints("Node 0: 3 of 6 CPUs, distances").prints("Node 1: 3 of 6 CPUs, 1");
}

#[test]
fn empty_sockets_are_not_started() {
    main_job("-smp 2,maxcpus=8 -m 64M").prints("2 of 2 CPUs");
}

#[test]
fn memory_above_four_gibibytes_and_distances_are_found() {
    let run = main_job("-smp 8 --nodes 2 -m 16G -- -numa dist,src=0,dst=1,val=31");
    run.prints("MiB Normal, distances 10 31").prints("MiB Normal, distances 31 10");
    run.counts_some(&["freed on another node"]);
}

#[test]
fn kvmalloc_finds_64_mebibytes_where_kmalloc_fails() {
    let run = clean("qemu --kvmalloc");
    run.prints("kmalloc of 64 KiB fails").prints("kvmalloc of 64 MiB succeeds");
}
