//! The kernel on machines other than the plain `virt`. It handles each, or says what it cannot.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;
use std::{fs, thread};

use slub_tests::Run;

use crate::device_tree::{Node, cells, text};
use crate::minimal;

const MIB: u32 = 1 << 20;

/// Where its memory starts.
fn memory_of(arch: &str) -> u32 {
    if arch == "aarch64" { 0x4000_0000 } else { 0x8000_0000 }
}

/// Runs the kernel on three CPUs, with QEMU's own device tree after `change`.
fn changed(arch: &str, flags: &str, change: impl FnOnce(&mut Node)) -> Run {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("tree.dtb");
    minimal(&format!("--arch {arch} -smp 3 -- -machine dumpdtb={}", file.display()), "");
    let mut tree = Node::read(&fs::read(&file).unwrap());
    change(&mut tree);
    fs::write(&file, tree.write()).unwrap();
    minimal(&format!("--arch {arch} -smp 3 {flags} -dtb {}", file.display()), "")
}

fn on(arch: &str, change: impl FnOnce(&mut Node)) -> Run {
    changed(arch, "--", change)
}

/// A bus whose addresses and sizes have one cell.
fn bus(name: &str) -> Node {
    Node::new(name).with("#address-cells", cells(&[1])).with("#size-cells", cells(&[1]))
}

fn no_map(start: u32, bytes: u32) -> Node {
    Node::new("secret").with("reg", cells(&[start, bytes])).with("no-map", vec![])
}

fn disabled(node: Node) -> Node {
    node.with("status", text("disabled"))
}

#[test]
#[ignore = "may download a compiler and an emulator"]
fn entered_at_el2_it_runs_and_at_el3_it_says_so() {
    let run = minimal("--arch aarch64 -smp 3 -- -machine virtualization=on", "").exits(0);
    assert_eq!(run.figure("CPUs that pass the self-test"), 3);
    minimal("--arch aarch64 -smp 3 -- -machine secure=on", "").fails_with("entered at EL3");
}

#[test]
#[ignore = "may download a compiler and an emulator"]
fn what_is_disabled_is_not_used() {
    for arch in ["aarch64", "riscv64"] {
        let run = on(arch, |root| {
            // There is nothing at this address, so a write to it would trap.
            let absent = Node::new("ram@100000000").with("reg", cells(&[1, 0, 0, 64 * MIB]));
            root.children.push(disabled(absent.with("device_type", text("memory"))));
            // RISC-V's firmware may boot on any hart.
            if arch == "aarch64" {
                root.child("cpus").child("cpu@1").set("status", text("disabled"));
                let unused = disabled(no_map(memory_of(arch) + 64 * MIB, 128 * MIB));
                root.children.push(bus("reserved-memory").with("ranges", vec![]).holding(unused));
            }
        })
        .exits(0);
        assert!((230..256).contains(&run.figure("MiB in the heap")), "{}", run.stdout);
        assert_eq!(run.figure("tasks"), if arch == "aarch64" { 2 } else { 3 });
    }
    on("aarch64", |root| root.child("intc").set("status", text("disabled")))
        .fails_with("no GICv3 whose `status` is okay");
}

#[test]
#[ignore = "may download a compiler and an emulator"]
fn addresses_go_through_the_ranges_of_each_bus() {
    let behind_buses = |root: &mut Node, window: u32| {
        let gic = root.remove("intc").with("reg", cells(&[0x1000, 0x1_0000, 0xa_1000, 0xf6_0000]));
        let inner = bus("inner").with("ranges", cells(&[0, 0, 16, 0x1000, 0x20_0000, window]));
        let ranges = cells(&[0x20_0000, 0, 0x800_0000, 16 * MIB]);
        root.children.push(bus("outer").with("ranges", ranges).holding(inner.holding(gic)));
    };
    let run = on("aarch64", |root| {
        behind_buses(root, 16 * MIB);
        let ranges = cells(&[0, 0, memory_of("aarch64"), 256 * MIB]);
        let hole = no_map(100 * MIB + 5000, 100 * MIB);
        root.children.push(bus("reserved-memory").with("ranges", ranges).holding(hole));
    });
    assert!((120..140).contains(&run.exits(0).figure("MiB in the heap")));
    on("aarch64", |root| behind_buses(root, MIB)).fails_with("outside the `ranges` of inner");
    on("aarch64", |root| root.children.push(bus("reserved-memory").holding(no_map(0, MIB))))
        .fails_with("reserved-memory has no `ranges`");
}

#[test]
#[ignore = "may download a compiler and an emulator"]
fn no_map_memory_is_not_mapped() {
    let reserve = |start| {
        let holes = bus("reserved-memory").with("ranges", vec![]).holding(no_map(start, 4096));
        |root: &mut Node| root.children.push(holes)
    };
    on("aarch64", reserve(0x4030_0000)).fails_with("the kernel lies in secret, which is `no-map`");

    let (folder, hole) = (tempfile::tempdir().unwrap(), 0x4812_3000);
    let socket = folder.path().join("monitor");
    let flags = format!("--crash hang -- -monitor unix:{},server=on,wait=off", socket.display());
    let run = thread::spawn(move || changed("aarch64", &flags, reserve(hole)));
    let pause = || {
        assert!(!run.is_finished(), "the kernel ended too soon");
        thread::sleep(Duration::from_millis(50));
    };
    let mut monitor = loop {
        match UnixStream::connect(&socket) {
            Ok(monitor) => break monitor,
            Err(_) => pause(),
        }
    };
    let mut lines = BufReader::new(monitor.try_clone().unwrap()).lines().map(Result::unwrap);
    let mut is_mapped = |address: u32| {
        writeln!(monitor, "gva2gpa {address:#x}").unwrap();
        let answer = lines.find(|line| line.contains("gpa: ") || line.contains("Unmapped"));
        answer.unwrap().contains("gpa: ")
    };
    // With the MMU off, even an address without memory counts as mapped.
    while is_mapped(0xf000_0000) || !is_mapped(hole + 4096) {
        pause();
    }
    assert_eq!([hole - 4096, hole].map(is_mapped), [true, false]);
    writeln!(monitor, "quit").unwrap();
    run.join().unwrap();
}

#[test]
#[ignore = "may download a compiler and an emulator"]
fn an_enable_method_that_the_kernel_lacks_is_named() {
    for arch in ["aarch64", "riscv64"] {
        let spin = |root: &mut Node| {
            for cpu in ["cpu@1", "cpu@2"] {
                root.child("cpus").child(cpu).set("enable-method", text("spin-table"));
            }
        };
        on(arch, spin).fails_with("has the `enable-method` \"spin-table\"");
    }
}
