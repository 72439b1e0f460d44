//! What a small machine pays for the heap stays within the bounds that `docs/porting.md` promises.

use serde_json::Value;

use crate::command::rows;

#[test]
#[ignore = "it builds ten programs; `cargo xtask test --all` runs it"]
fn code_data_stack_and_memory_are_within_their_bounds() {
    let rows = rows("--mode footprint");
    let bytes = |allocator: &str, figure: &str| {
        let is_it = |row: &&Value| row["allocator"] == allocator && row["workload"] == figure;
        rows.iter().find(is_it).unwrap()["median"].as_u64().unwrap()
    };
    for (figure, default, tiny) in [
        ("code", 48_000, 13_000),
        ("static-data", 8192, 1216),
        ("stack-release", 1300, 740),
        ("stack-debug", 6200, 4700),
        ("smallest-region", 60 << 10, 28 << 10),
    ] {
        let found = ["talc", "slub-tiny", "slub"].map(|allocator| bytes(allocator, figure));
        assert!(found[1] <= tiny && found[2] <= default, "{figure}: {found:?}");
        assert!(found[0] > 0 && found.is_sorted(), "{figure} is not measured: {found:?}");
    }
}
