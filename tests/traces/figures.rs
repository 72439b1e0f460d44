//! Each shipped trace gives its known figures, wherever it is replayed.

use std::fs::{self, File};

use serde_json::Value;
use slub_tests::{repo, xtask};

use crate::{SMALL, json, output_of, refusal, replay, trace_file};

const KEYS: [&str; 7] = [
    "events",
    "allocations",
    "frees",
    "remote_frees",
    "unmatched_frees",
    "reused_pointers",
    "peak_requested_bytes",
];

/// Counted from the files when they were recorded, by other means than this repository's.
const SHIPPED: [(&str, [u64; 7]); 6] = [
    ("forks", [13697, 6422, 5933, 3676, 1342, 3, 493158]),
    ("web", [12675, 6078, 5526, 3445, 1071, 0, 372448]),
    ("files", [154277, 75191, 72648, 7685, 6438, 124, 3487178]),
    ("trace-cmd", [670, 258, 191, 87, 221, 0, 58545]),
    ("perf-script", [1316, 308, 232, 95, 776, 0, 56449]),
    ("perf-script-stacks", [188, 72, 24, 1, 92, 0, 17274]),
];

fn path(name: &str) -> String {
    format!("docs/traces/{name}.trace.gz")
}

fn as_json(figures: [u64; 7]) -> Value {
    KEYS.into_iter().zip(figures).collect()
}

fn as_printed(text: &str) -> [u64; 7] {
    KEYS.map(|key| {
        let figure = |line: &str| line.trim().strip_prefix(key)?.trim().parse().ok();
        text.lines().find_map(figure).unwrap_or_else(|| panic!("no {key} in\n{text}"))
    })
}

#[test]
fn the_host_gives_each_traces_figures() {
    for (name, figures) in SHIPPED {
        assert_eq!(json(&mut replay(&[&path(name)])), as_json(figures), "{name}");
    }
}

#[test]
fn the_guest_gives_each_traces_figures_on_any_cpus_in_64_mib() {
    for ((name, figures), cpus) in SHIPPED.into_iter().zip(["8", "3", "8", "1", "2", "4"]) {
        let args = ["qemu", "-smp", cpus, "-m", "64M", "--replay", &path(name)];
        assert_eq!(as_printed(&output_of(xtask().args(args))), figures, "{name}");
    }
}

#[test]
fn settings_change_no_figure() {
    let (name, figures) = SHIPPED[0];
    for settings in ["cpus=3 nodes=2", "slab_debug=FZPU cpu_partial=9", "merge sheaves"] {
        assert_eq!(as_printed(&output_of(&mut replay(&[&path(name), settings]))), figures);
    }
}

#[test]
fn the_manual_gives_the_same_figures() {
    let manual = fs::read_to_string(repo("docs/traces.md")).unwrap();
    for (name, figures) in SHIPPED {
        let row = format!("| `{name}` | {} |", figures.map(|n| n.to_string()).join(" | "));
        assert!(manual.contains(&row), "{row}");
    }
}

#[test]
fn a_dash_is_standard_input() {
    let piped = json(replay(&["-"]).stdin(File::open(repo(SMALL)).unwrap()));
    assert_eq!(piped, json(&mut replay(&[SMALL])));
}

#[test]
fn withheld_pointers_are_refused_with_the_cure() {
    for command in [&["replay"][..], &["qemu", "--replay"]] {
        let message =
            refusal(xtask().args(command).arg("tests/traces/samples/withheld-pointers.trace"));
        assert!(message.contains("echo nohash-ptr > trace_options"), "{message}");
    }
}

#[test]
fn the_smallest_and_largest_requests_and_any_cpu_or_node_are_replayed() {
    let sizes = [0, 1, 8192, 8193, 4 << 20];
    let events = sizes.into_iter().flat_map(|size| {
        ["kmalloc", "kmem_cache_alloc"].into_iter().flat_map(move |event| {
            let alloc = format!("{event}: call_site=f ptr=10 bytes_req={size} node=200");
            [(8191, alloc), (0, "kfree: call_site=g ptr=10".to_owned())]
        })
    });
    let figures = json(replay(&[]).arg(trace_file(events).path()));
    assert_eq!(figures, as_json([20, 10, 10, 10, 0, 0, 4 << 20]));
}

#[test]
fn a_large_servers_trace_has_room_for_a_slab_of_each_cache_on_each_cpu() {
    let alloc = |n: usize| {
        (
            n % 512,
            format!("kmem_cache_alloc: call_site=f ptr=1{n} name=c{} bytes_req=2000", n / 512),
        )
    };
    let figures = json(replay(&[]).arg(trace_file((0..512 * 40).map(alloc)).path()));
    assert_eq!(figures["allocations"], 512 * 40);
}

#[test]
fn a_trace_that_needs_too_much_memory_is_refused() {
    let alloc = |n| (0, format!("kmalloc: call_site=f ptr={n} bytes_req=4194304"));
    let message = refusal(replay(&[]).arg(trace_file((1..3000).map(alloc)).path()));
    assert!(message.contains("past the limit of 8192 MiB"), "{message}");

    let file = trace_file((1..100).map(alloc));
    let guest = xtask().args(["qemu", "-m", "64M", "--replay"]).arg(file.path()).output().unwrap();
    let message = String::from_utf8_lossy(&guest.stderr);
    assert!(!guest.status.success() && message.contains("too little memory"), "{message}");
}

#[test]
fn the_guests_own_events_are_read_back() {
    let printed =
        output_of(xtask().args(["qemu", "-smp", "8", "--trace-events", "--replay", SMALL]));
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, &printed).unwrap();
    let (original, again) =
        (json(&mut replay(&[SMALL, "--all"])), json(replay(&["--all"]).arg(file.path())));
    assert_eq!(again["reused_pointers"], 0);

    // The kernel's own threads use kmalloc meanwhile, so only the named caches agree exactly.
    let named = |report: &Value| {
        let caches = report["caches"].as_array().unwrap().iter();
        let named = caches.filter(|cache| !cache["name"].as_str().unwrap().contains("kmalloc"));
        let keys = ["name", "allocations", "frees", "remote_frees"];
        let mut rows: Vec<_> = named.map(|cache| keys.map(|key| cache[key].to_string())).collect();
        rows.sort();
        rows
    };
    assert!(named(&original).len() > 10);
    assert_eq!(named(&again), named(&original));
}
