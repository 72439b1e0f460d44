//! The kernel in x2APIC mode. The ids that it prints are read from each CPU's APIC.

use crate::machines::main_job;
use crate::torture::torture_on;

/// Eight CPUs, and their ids. Three cores to a socket leave every fourth id unused.
const MACHINES: [(&str, &str); 2] = [
    ("--x2apic -smp 8", "In x2APIC mode, with the ids 0 1 2 3 4 5 6 7."),
    (
        "--x2apic -smp 8,sockets=3,cores=3,maxcpus=9",
        "In x2APIC mode, with the ids 0 1 2 4 5 6 8 9.",
    ),
];

#[test]
#[ignore = "may download a newer QEMU; `cargo xtask test --all` runs it"]
fn the_main_job_passes_on_dense_and_sparse_ids() {
    for (machine, ids) in MACHINES {
        main_job(machine).prints(ids).counts_some(&["migrations", "freed on another CPU"]);
    }
}

#[test]
#[ignore = "may download a newer QEMU; `cargo xtask test --all` runs it"]
fn the_torture_passes_on_dense_and_sparse_ids() {
    for (machine, ids) in MACHINES {
        torture_on(machine).prints(ids).counts_some(&["vmalloc areas", "CPUs taken offline"]);
    }
}

#[test]
#[ignore = "may download a newer QEMU; `cargo xtask test --all` runs it"]
fn a_cpu_whose_id_needs_more_than_a_byte_takes_part() {
    let far_cpu = "qemu64-x86_64-cpu,socket-id=287,core-id=0,thread-id=0";
    let machine = format!("-smp 2,sockets=288,maxcpus=288 -- -machine q35 -device {far_cpu}");
    main_job(&format!("--x2apic {machine}")).prints("In x2APIC mode, with the ids 0 1 287.");
}
