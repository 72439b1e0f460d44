//! A replay has the memory that it needs, whatever the trace and the settings.

use slub_tests::{Run, xtask};
use tempfile::NamedTempFile;

use crate::{json, output_of, replay, trace_file};

const WEB: &str = "docs/traces/web.trace.gz";

/// Objects of 8 bytes in slots of 1 MiB, which come to more than a machine begins with.
fn padded_objects() -> NamedTempFile {
    let alloc =
        |n| format!("kmem_cache_alloc: call_site=f ptr={n} bytes_req=8 bytes_alloc=1048576");
    trace_file((1..=600).map(|n| (0, alloc(n))))
}

#[test]
fn a_what_if_is_not_cut_short_by_the_machines_size() {
    let report = json(&mut replay(&[WEB, "--compare", "slab_min_order=9", "slab_min_order=10"]));
    let held = |row: usize| report["comparison"][row]["peak_held_bytes"].as_u64().unwrap() >> 20;
    assert!(held(1).abs_diff(516) < 52 && held(2).abs_diff(904) < 90, "{report}");
}

#[test]
fn a_full_node_grows_and_borrows_from_no_other() {
    let (trace, folder) = (padded_objects(), tempfile::tempdir().unwrap());
    output_of(replay(&["--export"]).arg(folder.path()).arg(trace.path()).arg("cpus=2 nodes=2"));
    let objects = folder.path().join("sys/kernel/slab/unnamed-1048576/total_objects");
    assert_eq!(std::fs::read_to_string(objects).unwrap(), "600 N0=600\n");
}

#[test]
fn objects_much_smaller_than_their_slots_are_replayed_everywhere() {
    let trace = padded_objects();
    let report = json(replay(&["--all"]).arg(trace.path()));
    assert_eq!(report["caches"][0]["peak_held_bytes"], 600 << 20);
    output_of(xtask().args(["view", "-o", "-"]).arg(trace.path()));
    let guest = Run::of(xtask().args(["qemu", "-smp", "1", "--replay"]).arg(trace.path()));
    assert_eq!(guest.exits(0).figure("allocations"), 600);
}

#[test]
fn the_guest_has_memory_for_its_boot_options() {
    let alloc = |n| format!("kmem_cache_alloc: call_site=f ptr={n} name=c{n} bytes_req=65536");
    let (trace, append) = (trace_file((1..=100).map(|n| (0, alloc(n)))), "slab_min_order=10");
    let mut qemu = xtask();
    qemu.args(["qemu", "-smp", "1", "--append", append, "--replay"]).arg(trace.path());
    // A slab of the full order holds 64 objects, and one made in a shortage holds fewer.
    let printed = output_of(&mut qemu);
    let row = printed.lines().find(|line| line.starts_with("c100 ")).unwrap();
    assert_eq!(row.split_whitespace().nth(2), Some("64"), "{row}");
}
