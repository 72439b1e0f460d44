//! What Linux's log and its tracepoints say of our allocator's work.

use slub_tests::{Run, xtask};

use crate::run;

#[test]
#[ignore = "builds Linux"]
fn each_bug_of_a_module_is_reported_with_its_call_sites() {
    for (bug, append, title) in [
        ("overflow", "", "Right Redzone overwritten"),
        ("use-after-free", "", "Poison overwritten"),
        ("double-free", "", "Object already free"),
        ("overflow kmalloc=1", "slab_debug=FZPU,kmalloc-128", "kmalloc Redzone overwritten"),
    ] {
        let script = format!("insmod /modules/slab-bugs.ko bug={bug}; echo went on");
        let run = run(&["-smp", "1", "--append", append], &script).exits(1);
        run.prints("went on").logs(title).logs("\nAllocated in victim_alloc+0x");
        run.logs(if append.is_empty() { "\nBUG victims (" } else { "\nBUG kmalloc-128 (" });
        if !bug.starts_with("overflow") {
            run.logs("\nFreed in victim_free+0x");
        }
    }
}

#[test]
#[ignore = "builds Linux"]
fn slab_debug_traces_a_cache_and_init_on_alloc_keeps_the_api() {
    let append = "slab_debug=T,api_second;X init_on_alloc=1 init_on_free=1 slab_max_order=x";
    let run =
        run(&["-smp", "1", "--append", append], "insmod /modules/slab-api.ko && dmesg").exits(0);
    run.prints("TRACE api_second alloc 0x").prints("TRACE api_second free 0x");
    run.prints("SLUB: skipped: ");
    assert!(!run.stdout.contains("TRACE api_first"));
}

#[test]
#[ignore = "builds Linux"]
fn a_trace_of_the_guest_replays_and_opens_in_the_viewer() {
    let script = "cd /sys/kernel/tracing
        echo nohash-ptr >trace_options
        echo kmalloc kfree kmem_cache_alloc kmem_cache_free >set_event
        workers forks 5; workers messages 20
        echo >set_event; cat trace";
    let trace = run(&["-smp", "2"], script).success();
    assert!(trace.contains("call_site=copy_process+0x") && !trace.contains("call_site=slub_"));

    let folder = tempfile::tempdir().unwrap();
    let [file, page] = ["guest.trace", "guest.html"].map(|name| folder.path().join(name));
    std::fs::write(&file, trace).unwrap();
    Run::of(xtask().arg("replay").arg(&file)).exits(0).prints("task_struct");
    Run::of(xtask().arg("view").arg(&file).arg("--output").arg(&page)).exits(0);
    // That is how a recording starts, in gzip and then Base64.
    assert!(std::fs::read_to_string(page).unwrap().contains("H4sI"));
}
