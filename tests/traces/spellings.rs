//! The made-up lines of `traces/spellings`, each in a form that some tool prints.

use serde_json::Value;
use slub_tests::Run;

use crate::replay;

/// Replays a file with one allocation. Gives its cache, the counts of frees and of remote frees,
/// and the warnings.
fn one_object(name: &str) -> (String, [u64; 2], String) {
    let path = format!("traces/spellings/{name}.trace");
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
