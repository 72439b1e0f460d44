//! The same boot on our allocator and on Linux's own.

use std::collections::BTreeMap;

use crate::run;

/// Sections of lines, each led by `= NAME`.
const SCRIPT: &str = r#"
echo = memory; grep -E 'Slab|SReclaim|SUnreclaim' /proc/meminfo
echo = slabinfo; tail -n +3 /proc/slabinfo
cd /sys/kernel/slab
echo = links; find . -type l -exec stat -c %N {} + | sort
echo = files; stat -c '%n %a' kmalloc-64/*
echo = settings
for file in slab_size object_size objs_per_slab order align aliases min_partial cpu_partial ctor \
    hwcache_align reclaim_account destroy_by_rcu cache_dma sanity_checks red_zone poison store_user; do
    grep . */$file
done
echo = writes; cd kmalloc-64
for write in min_partial=3 min_partial=x cpu_partial=7 remote_node_defrag_ratio=5 \
    remote_node_defrag_ratio=101 shrink=1 shrink=0 validate=1 order=1; do
    (echo ${write#*=} >${write%=*}) 2>&1; echo $write $? $(cat ${write%=*})
done
"#;

fn sections(allocator: &str, flags: &[&str]) -> BTreeMap<String, Vec<String>> {
    let output = run(&[flags, &["--allocator", allocator]].concat(), SCRIPT).success();
    let section = |text: &str| {
        let mut lines = text.lines().map(str::to_owned);
        Some((lines.next()?, lines.collect()))
    };
    format!("\n{output}").split("\n= ").filter_map(section).collect()
}

fn column(line: &str, index: usize) -> u64 {
    line.split_whitespace().nth(index).unwrap().parse().unwrap()
}

/// `Slab` after boot, in KiB. It depends on which CPUs the boot's tasks ran on, so one boot is no measure.
fn median_slab(allocator: &str, flags: &[&str]) -> u64 {
    let flags = [flags, &["--allocator", allocator]].concat();
    // Each CPU keeps back a part of its count until it is asked.
    let script = "echo 1 >/proc/sys/vm/stat_refresh; grep Slab /proc/meminfo";
    let mut boots = [(); 3].map(|()| column(&run(&flags, script).success(), 1));
    boots.sort_unstable();
    boots[1]
}

#[test]
#[ignore = "builds Linux"]
fn caches_have_linuxs_shapes_names_merges_and_files() {
    for flags in [&["-smp", "4", "--nodes", "2"][..], &["-smp", "1", "--append", "slab_debug=FZPU"]]
    {
        let [ours, linux] = ["slub", "linux"].map(|allocator| sections(allocator, flags));
        for name in ["links", "files", "settings", "writes"] {
            let differ = ours[name].iter().zip(&linux[name]).find(|(ours, linux)| ours != linux);
            assert_eq!((differ, ours[name].len()), (None, linux[name].len()), "{name}, {flags:?}");
        }
        let shape = |line: &String| {
            (line.split(' ').next().unwrap().to_owned(), [3, 4, 5].map(|at| column(line, at)))
        };
        let shapes = [&ours, &linux].map(|it| Vec::from_iter(it["slabinfo"].iter().map(shape)));
        assert_eq!(shapes[0], shapes[1], "{flags:?}");
        assert!(shapes[0].iter().any(|(name, _)| name == "task_struct"));

        let [usual, linux_usual] = ["slub", "linux"].map(|allocator| median_slab(allocator, flags));
        assert!(usual * 100 <= linux_usual * 110, "{usual} KiB, and Linux has {linux_usual}");
        let slab = column(&ours["memory"][0], 1);
        // The rest of `Slab` is metadata and large allocations.
        let in_slabs: u64 =
            ours["slabinfo"].iter().map(|it| 4 * column(it, 5) * column(it, 14)).sum();
        assert!(
            (in_slabs * 95 / 100..in_slabs * 130 / 100).contains(&slab),
            "{slab} and {in_slabs}"
        );
    }
}
