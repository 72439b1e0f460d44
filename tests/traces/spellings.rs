//! The files of `tests/traces/samples`, each in a form that some tool prints.

use std::process::Command;

use serde_json::{Value, json};
use slub_tests::{Run, output_of, repo};

use crate::{json, replay, trace_file};

/// Replays a file with one allocation. Gives its cache, the counts of frees and of remote frees,
/// and the warnings.
fn one_object(name: &str) -> (String, [u64; 2], String) {
    let path = format!("tests/traces/samples/{name}.trace");
    let Run { stdout, stderr: warnings, .. } =
        Run::of(&mut replay(&[&path, "--json", "--all"])).exits(0);
    let report: Value = serde_json::from_str(&stdout).unwrap();
    assert_eq!((&report["allocations"], &report["unmatched_frees"]), (&1.into(), &0.into()));
    let cache = report["caches"].as_array().unwrap().iter().find(|cache| cache["allocations"] == 1);
    let frees = ["frees", "remote_frees"].map(|key| report[key].as_u64().unwrap());
    (cache.unwrap()["name"].as_str().unwrap().to_owned(), frees, warnings)
}

#[test]
fn each_spelling_gives_its_cache_and_its_frees() {
    for (name, cache, frees) in [
        ("perf-ip-sym", "dentry", [1, 1]),
        ("rt-latency", "dentry", [1, 1]),
        ("decimal-pointers", "kmalloc-64", [1, 1]),
        ("numeric-flags", "kmalloc-cg-192", [0, 0]),
    ] {
        assert_eq!(one_object(name), (cache.to_owned(), frees, String::new()), "{name}");
    }
}

#[test]
fn perf_with_only_the_tasks_name_warns_that_no_cpu_is_named() {
    let (cache, frees, warnings) = one_object("perf-comm-only");
    assert_eq!((&*cache, frees), ("dentry", [1, 0]));
    assert!(warnings.contains("events that name no CPU, and are put on CPU 0: 2"), "{warnings}");
}

/// The caches that a replay allocates from, by name, with how many objects.
fn allocations_by_cache(replay: &mut Command) -> Value {
    let report = json(replay.arg("--all"));
    let caches = report["caches"].as_array().unwrap().iter().filter(|it| it["allocations"] != 0);
    caches.map(|cache| (cache["name"].as_str().unwrap(), cache["allocations"].clone())).collect()
}

#[test]
fn kmalloc_uses_the_classes_of_the_recorded_machine() {
    let arm = allocations_by_cache(&mut replay(&["tests/traces/samples/arm32-min-64.trace"]));
    assert_eq!(arm, json!({"kmalloc-64": 6, "kmalloc-128": 3, "kmalloc-192": 1}));

    // With 128-byte lines, with debugging's extras, and with a cache that was merged into kmalloc's.
    let trace = trace_file([
        (0, "kmalloc: call_site=f ptr=1 bytes_req=150 bytes_alloc=256"),
        (0, "kmalloc: call_site=f ptr=2 bytes_req=8 bytes_alloc=112"),
        (0, "kmem_cache_alloc: call_site=f ptr=3 bytes_req=24 bytes_alloc=64"),
        (0, "kmem_cache_free: call_site=g ptr=3 name=kmalloc-cg-64"),
    ]);
    let expected = json!({"kmalloc-256": 1, "kmalloc-8": 1, "kmalloc-cg-64": 1});
    assert_eq!(allocations_by_cache(replay(&[]).arg(trace.path())), expected);
}

#[test]
fn a_kernel_without_memory_cgroups_has_no_accounted_caches() {
    let fields = "bytes_req=400 bytes_alloc=512 gfp_flags=GFP_KERNEL_ACCOUNT accounted=false";
    let trace = trace_file([(0, format!("kmalloc: call_site=f ptr=1 {fields}"))]);
    assert_eq!(allocations_by_cache(replay(&[]).arg(trace.path())), json!({"kmalloc-512": 1}));
}

#[test]
fn a_trace_without_frees_warns_and_names_the_events() {
    let run = Run::of(&mut replay(&["tests/traces/samples/only-kmalloc.trace"])).exits(0);
    run.logs("has no frees").logs("kmalloc, kfree, kmem_cache_alloc and kmem_cache_free");
}

#[test]
fn of_an_overflowed_trace_only_what_every_cpu_covers_is_replayed() {
    let path = "tests/traces/samples/overflowed.trace.gz";
    let text = output_of(Command::new("gzip").arg("-dc").arg(repo(path)));
    let tail = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&tail, text.rsplit_once("buffer started ####\n").unwrap().1).unwrap();
    let mut expected = json(replay(&[]).arg(tail.path()));
    expected["events_left_out"] = (9600 - expected["events"].as_u64().unwrap()).into();
    expected["events_lost"] = true.into();
    assert_eq!(json(&mut replay(&[path])), expected);
    assert_eq!(json(&mut replay(&[path, "--compare", "merge"]))["events_lost"], true);
}
