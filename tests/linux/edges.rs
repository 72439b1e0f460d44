//! The edges of the slab API, as `linux/guest/slab-edges.c` sets them up. A boot serves several checks.

use crate::{boot, run};

/// `edge CASE [COMMAND...]` runs a case under that command, and prints its name and its count.
const EDGE: &str = r#"
edge() {
    name=$1; shift
    "$@" insmod /modules/slab-edges.ko case=$name
    echo $name $(cat /sys/module/slab_edges/parameters/count)
}
"#;

#[test]
#[ignore = "builds Linux"]
fn the_policy_the_reserve_and_the_count_of_active_objects_are_linuxs() {
    let script = r#"
        taskset -p 1 $$ >/dev/null
        edge policy bind-memory 2; rmmod slab_edges
        edge reserve; rmmod slab_edges
        edge churn
        for reading in $(seq 60); do grep edges_churn /proc/slabinfo; done
        rmmod slab_edges"#;
    for allocator in ["slub", "slub-sheaves"] {
        let flags = ["-smp", "3", "--nodes", "3", "-m", "384M", "--allocator", allocator];
        let run = run(&flags, &format!("{EDGE}{script}")).exits(0);
        run.prints("policy 500\nreserve 0\nchurn 30000\n");
        let readings = run.stdout.lines().filter_map(|line| line.strip_prefix("edges_churn"));
        let active = |line: &str| line.split_whitespace().next().unwrap().parse::<u32>().unwrap();
        let active = Vec::from_iter(readings.map(active));
        assert_eq!(active.len(), 60);
        // The thread, its CPU and the barn hold the rest.
        assert!(active.iter().all(|count| (30_000..33_000).contains(count)), "{active:?}");
    }
}

#[test]
#[ignore = "builds Linux"]
fn debugging_spares_what_linux_spares_and_saves_stacks_outside_locks() {
    let script = r#"
        cd /sys/kernel/slab
        for case in flags wiped stacks; do edge $case; rmmod slab_edges; done
        grep . edges_untraced/store_user edges_untraced/red_zone edges_listed/store_user
        for name in $(awk 'NR > 2 { print $1 }' /proc/slabinfo); do
            [ -e $name/slab_size ] || echo no folder for $name
        done
        [ -L kmalloc-4k ] || echo kmalloc-4k has its own name"#;
    let append = "slab_debug=FZUO;FZU,edges_listed;-,edges_page* init_on_free=1";
    let flags = ["-smp", "1", "--timeout", "300", "--append", append];
    let run = run(&flags, &format!("{EDGE}{script}")).exits(0);
    run.prints("wiped 0\n").prints("kmalloc-4k has its own name");
    run.prints("untraced/store_user:0").prints("untraced/red_zone:1").prints("listed/store_user:1");
    run.prints("\nstacks ");
    assert!(!run.stdout.contains("stacks 0"), "the stack depot took no pages");
    assert!(!run.stdout.contains("no folder"), "{}", run.stdout);
}

#[test]
#[ignore = "builds Linux"]
fn a_cpu_without_cmpxchg16b_is_refused_by_name() {
    boot(&["-smp", "1", "--", "-cpu", "qemu64,-cx16"])
        .fails_with("needs the instruction cmpxchg16b");
}
