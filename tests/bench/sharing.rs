//! `cargo xtask bench --mode sharing`, on our kernel. Linux would take minutes to build.

use std::fs;

use crate::command::{assert_alone_as_after, bench, rows};

/// How many CPUs use the worst line of `workload`, and the functions that write it.
fn worst_line<'a>(report: &'a str, workload: &str) -> [&'a str; 2] {
    let (_, table) = report.split_once("The worst line").expect(report);
    let row = table.lines().find(|line| line.starts_with(&format!("| {workload} "))).expect(report);
    [3, 4].map(|column| row.split('|').nth(column).expect(report).trim())
}

/// The run itself fails if a locked instruction or a `cmpxchg16b` counts differently from a store.
/// The ring that hands objects over takes a shared write for each, which must be left out.
#[test]
fn the_instrument_gives_the_known_counts_and_names_the_writers() {
    let (run, dir) = bench("--mode sharing --allocator slab --workload pair -smp 1,2");
    let report = run.success();
    for check in [
        "per-CPU counters give 0 shared writes, and 1000 when the counters are packed",
        "Handing objects to another CPU gives 0.",
    ] {
        assert!(report.contains(check), "{report}");
    }

    // Both CPUs take the baseline's one lock, and keep their objects in its one slab.
    let [cpus, writers] = worst_line(&report, "pair");
    assert_eq!(cpus, "2", "{report}");
    assert!(writers.split(", ").all(|name| name.contains("::")), "{report}");
    let curves = fs::read_to_string(dir.path().join("shared-writes.svg")).unwrap();
    assert!(curves.contains("<polyline"), "{curves}");
}

#[test]
fn the_harness_is_left_out_and_a_remote_free_is_not() {
    let workloads = "pair,producer-consumer";
    let rows =
        rows(&format!("--mode sharing --allocator slub --workload {workloads} -smp 1,4 --nodes 2"));
    assert_eq!(rows.len(), 4);
    for row in rows {
        assert_eq!(row["unit"], "shared-writes/1000");
        let writes = row["median"].as_f64().unwrap();
        if row["workload"] == "producer-consumer" && row["cpus"] == 4 {
            // Each free writes the object's free pointer and its slab's descriptor.
            assert!(writes >= 2000.0, "{row}");
        } else {
            assert_eq!(writes, 0.0, "{row}");
        }
    }
}

/// One CPU's `rcu_barrier` looks at every queue. If it read the lines that change with each object, every
/// `kfree_rcu` would make a shared write.
#[test]
fn deferring_a_free_shares_no_line() {
    let rows = rows("--mode sharing --allocator slub --workload rcu-churn -smp 4");
    assert!(rows[0]["median"].as_f64().unwrap() < 750.0, "{rows:?}");
}

/// `pair` asks for far more memory than `fill-drain-64`, and `larson` leaves slabs behind.
#[test]
fn a_row_does_not_depend_on_the_others() {
    assert_alone_as_after(
        "--mode sharing --allocator slub -smp 16",
        "pair,larson",
        "fill-drain-64",
    );
}

/// A CPU that does nothing shares nothing, so the worst line shows how many worked.
#[test]
fn a_trace_of_eight_cpus_loads_sixteen() {
    let (run, _) = bench("--mode sharing --allocator slab --workload trace-web -smp 16");
    let report = run.success();
    assert_eq!(worst_line(&report, "trace-web")[0], "16", "{report}");
}
