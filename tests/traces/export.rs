//! `--export` writes what Linux's tools read, inside its folder, and destroys nothing.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use slub_tests::xtask;
use tempfile::tempdir;

use crate::{FORKS, SMALL, output_of, refusal, replay, trace_file};

fn export(trace: &str, folder: &Path) -> Command {
    let mut command = replay(&[trace, "--export"]);
    command.arg(folder);
    command
}

fn read(folder: &Path, path: &str) -> String {
    fs::read_to_string(folder.join(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
}

fn listing(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    let mut names: Vec<_> =
        entries.map(|e| e.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// What Linux 6.12 has for each cache, with NUMA, a DMA zone, `SLUB_DEBUG` and `SLUB_STATS`.
const LINUX_FILES: &str = "aliases align alloc_fastpath alloc_from_partial alloc_node_mismatch \
    alloc_refill alloc_slab alloc_slowpath cache_dma cmpxchg_double_cpu_fail cmpxchg_double_fail \
    cpu_partial cpu_partial_alloc cpu_partial_drain cpu_partial_free cpu_partial_node cpu_slabs \
    cpuslab_flush ctor deactivate_bypass deactivate_empty deactivate_full deactivate_remote_frees \
    deactivate_to_head deactivate_to_tail destroy_by_rcu free_add_partial free_fastpath \
    free_frozen free_remove_partial free_slab free_slowpath hwcache_align min_partial object_size \
    objects objects_partial objs_per_slab order order_fallback partial poison reclaim_account \
    red_zone remote_node_defrag_ratio sanity_checks shrink slab_size slabs slabs_cpu_partial \
    store_user total_objects trace validate";

/// Checks that `slabinfo` and the tree describe the same caches, alike.
fn assert_consistent(folder: &Path) {
    let slabinfo = read(folder, "proc/slabinfo");
    assert!(slabinfo.starts_with("slabinfo - version: 2.1\n"));
    assert_eq!(slabinfo.lines().count() - 2, listing(&folder.join("sys/kernel/slab")).len());
    let row = slabinfo.lines().find(|line| line.starts_with("filp ")).unwrap();
    let row: Vec<_> = row.split_whitespace().collect();
    let files = ["objects", "total_objects", "slab_size", "objs_per_slab"];
    for (file, column) in files.into_iter().zip(1..).chain([("slabs", 14)]) {
        let text = read(folder, &format!("sys/kernel/slab/filp/{file}"));
        assert_eq!(text.split_whitespace().next(), Some(row[column]), "{file}");
    }
    assert_eq!(read(folder, "sys/kernel/slab/filp/object_size"), "184\n");
    assert_eq!(read(folder, "sys/kernel/slab/filp/slab_size"), "192\n");
    for cache in listing(&folder.join("sys/kernel/slab")) {
        let mut files = listing(&folder.join("sys/kernel/slab").join(&cache));
        files.retain(|file| file != "sheaf_capacity");
        assert_eq!(files.join(" "), LINUX_FILES, "{cache}");
    }
    for zone in read(folder, "proc/buddyinfo").lines() {
        assert!(zone.starts_with("Node ") && zone.split_whitespace().count() == 4 + 11, "{zone}");
    }
}

#[test]
fn the_host_exports_its_heap_by_node_and_cpu() {
    let folder = tempdir().unwrap();
    output_of(export(FORKS, folder.path()).arg("nodes=2"));
    assert_consistent(folder.path());
    assert_eq!(read(folder.path(), "sys/kernel/slab/filp/cpu_slabs"), "8 N0=4 N1=4\n");
    assert!(read(folder.path(), "sys/kernel/slab/filp/alloc_slab").starts_with("8 C0=1 C1=1 "));
    assert!(read(folder.path(), "proc/buddyinfo").contains("\nNode 1, zone   Normal "));
}

#[test]
fn the_guest_exports_its_heap() {
    let folder = tempdir().unwrap();
    let printed = output_of(xtask().args(["qemu", "-smp", "2", "--export"]).arg(folder.path()));
    assert_consistent(folder.path());
    assert!(!printed.contains("sys/kernel/slab"));
}

#[test]
fn ctor_is_empty_without_a_constructor_as_are_the_files_for_commands() {
    // A slot one word larger than a size that no alignment explains is put down to a constructor.
    let events = [("plain", 64), ("built", 72)].map(|(name, slot)| {
        (0, format!("kmem_cache_alloc: ptr={slot} name={name} bytes_req=64 bytes_alloc={slot}"))
    });
    let (trace, folder) = (trace_file(events), tempdir().unwrap());
    for _ in 0..2 {
        output_of(&mut export(trace.path().to_str().unwrap(), folder.path()));
    }
    for (cache, ctor) in [("plain", ""), ("built", "constructor\n")] {
        let files = ["ctor", "trace", "shrink", "validate"];
        let texts =
            files.map(|file| read(folder.path(), &format!("sys/kernel/slab/{cache}/{file}")));
        assert_eq!(texts, [ctor, "0\n", "", ""]);
    }
}

#[test]
fn cache_names_stay_inside_the_tree() {
    let names = ["../../../../out", "/abs", "..", ".", "a/b", "a!b", ":0000008", "kmem_cache"];
    let events = names.into_iter().map(|name| {
        (0, format!("kmem_cache_alloc: call_site=f ptr=1 name={name} bytes_req=8 bytes_alloc=8"))
    });
    let (trace, parent) = (trace_file(events), tempdir().unwrap());
    let folder = parent.path().join("export");
    output_of(&mut export(trace.path().to_str().unwrap(), &folder));
    assert_eq!(listing(parent.path()), ["export"]);
    assert_eq!(listing(&folder.join("sys/kernel")), ["slab"]);
    let caches = listing(&folder.join("sys/kernel/slab"));
    assert_eq!(caches.len(), read(&folder, "proc/slabinfo").lines().count() - 2);
    assert!(caches.iter().all(|name| !name.starts_with(['.', ':'])), "{caches:?}");
}

#[test]
fn a_later_export_replaces_an_earlier_one_and_nothing_else() {
    let (folder, fresh) = (tempdir().unwrap(), tempdir().unwrap());
    output_of(&mut export(FORKS, folder.path()));
    fs::write(folder.path().join("proc/notes"), "mine").unwrap();
    for folder in [&folder, &fresh] {
        output_of(&mut export(SMALL, folder.path()));
    }
    let caches = |folder: &Path| listing(&folder.join("sys/kernel/slab"));
    assert_eq!(caches(folder.path()), caches(fresh.path()));
    assert_eq!(read(folder.path(), "proc/notes"), "mine");
}

#[test]
fn a_users_file_in_the_way_is_kept_and_named() {
    let paths = ["proc/slabinfo", "sys/kernel/slab/filp/order", "sys/kernel/slab/filp/notes"];
    for path in paths.into_iter().chain([".slub-export"]) {
        let folder = tempdir().unwrap();
        output_of(&mut export(SMALL, folder.path()));
        fs::write(folder.path().join(path), "mine").unwrap();
        let before = read(folder.path(), "proc/buddyinfo");
        assert!(refusal(&mut export(FORKS, folder.path())).contains(path));
        assert_eq!(read(folder.path(), path), "mine");
        assert_eq!(read(folder.path(), "proc/buddyinfo"), before);
    }
}

#[test]
fn a_link_is_not_followed_out_of_the_folder() {
    for link in ["proc", "sys", ".slub-export"] {
        let (folder, elsewhere) = (tempdir().unwrap(), tempdir().unwrap());
        symlink(elsewhere.path(), folder.path().join(link)).unwrap();
        assert!(refusal(&mut export(SMALL, folder.path())).contains(link));
        assert!(listing(elsewhere.path()).is_empty());
    }
}
