use lab::trace::{Action, Id, Object};

use super::*;

const HEAD: &str = "              sh-364     [002] .....    22.401561:";
const KMALLOC: &str = "call_site=f+0x1/0x9 ptr=ffff8d6701916850 bytes_req=72 bytes_alloc=96 \
    gfp_flags=GFP_KERNEL|__GFP_ZERO node=-1 accounted=false";

fn try_read(text: &str) -> Result<(Trace<'static>, Vec<String>), String> {
    parse(Input::new("t", text.as_bytes(), LIMITS).unwrap(), 20_000).map_err(|e| format!("{e:#}"))
}

/// Each of `events` in a line of its own, as tracefs prints it.
fn lines<S: AsRef<str>>(events: impl IntoIterator<Item = S>) -> String {
    events.into_iter().map(|event| format!("{HEAD} {}\n", event.as_ref())).collect()
}

/// The trace in `text`, which must give no warning.
fn clean(text: &str) -> Trace<'static> {
    let (trace, warnings) = try_read(text).unwrap_or_else(|error| panic!("{error} in\n{text}"));
    assert!(warnings.is_empty(), "{warnings:?} in\n{text}");
    trace
}

fn only_object(trace: &Trace<'_>) -> Object {
    assert_eq!(trace.objects.len(), 1);
    trace.objects.get(Id::new(0))
}

fn cache_of_each_object<'a>(trace: &'a Trace<'_>) -> Vec<&'a str> {
    let name = |object: Object| object.cache.map_or("kmalloc", |id| trace.cache_names.get(id));
    trace.objects.iter().map(name).collect()
}

fn cache_alloc(site: &str, pointer: u32, size: u32) -> String {
    format!("kmem_cache_alloc: call_site={site} ptr={pointer:x} bytes_req={size} gfp_flags=")
}

fn cache_free(pointer: u32, name: &str) -> String {
    format!("kmem_cache_free: call_site=g ptr={pointer:x} name={name}")
}

#[test]
fn the_cpu_is_found_in_every_tools_columns() {
    for head in [
        "sh-364   [017] ....    22.401561: kmalloc:",
        "sh-364   [017]    22.401561: kmalloc:",
        "<...>-364     (    364) [017] d.s2.    22.401561: kmalloc:",
        "<idle>-0     (-------) [017] dNh1 22401561: kmalloc:",
        "sh-364      17d..1.  401us+: kmalloc:",
        "sh-364      17....    4us : kmalloc:",
        "sh-364      17d...1..  401us+: kmalloc:",
        "sh-364      17DNLh2131 401us!: kmalloc:",
        "sh-364     [017] d...1.. 22.401561: kmalloc:",
        "sh-364   [017]d..1.    22.401561: kmalloc:",
        "sh   364  17 1 00000001 00000007 [00000401] 0.401ms (+0.009ms): kmalloc:",
        "sh-364   (  364) [017] .... 22.401561: kmalloc:",
        "sh-364   [017] 22.4015 1: kmalloc:",
        "[017] kmem:kmalloc:",
        "sh [017] kmem:kmalloc:",
        "sh   364 [017] K     kmem:kmalloc:",
        "sh-364    17..... 22.4015: kmalloc:      ",
        " 17)               |  /* kmalloc:",
        "22.401561 |   17)    sh-364    |               |  /* kmalloc:",
        "a_long_instance_name:        sh-364   [017]    22.401561: kmalloc:     ",
        "sh-364   [017]    22.401561: (+12)   kmalloc:     ",
        "sh   364 [017]    22.401561123:          kmem:kmalloc:",
        "sh 364/365 [017] 22.401561:          1 kmem:kmalloc:",
        ":-1    -1 [017] kmem:kmalloc:",
        "sh-364\t[017]\t.....\t22.401561:\tkmalloc:",
    ] {
        let object = only_object(&clean(&format!("{head} {KMALLOC}\n")));
        assert_eq!((object.cpu.0, object.size, object.zeroed), (17, 72, true), "{head}");
    }
}

#[test]
fn a_task_name_cannot_pose_as_a_column() {
    let names = ["Web Content", "a [7] b", "[007] 1.0: x:", "1: kfree: ptr=1", "kfree: x", "#x"];
    for name in names.into_iter().chain([
        "a: call_site=",
        "kfree: (x)",
        "kmem:kfree: (",
        "call_site=",
        "3d..1. 4us :",
        "[LOST 1 EVENTS]",
        "é: é:",
    ]) {
        for head in
            [format!("{name:>16}-9 [002] ..... 1.5: "), format!("{name} 9 [002] 1.5: kmem:")]
        {
            assert_eq!(only_object(&clean(&format!("{head}kmalloc: {KMALLOC}\n"))).cpu.0, 2);
        }
    }
}

#[test]
fn lines_that_only_mention_an_event_are_not_events() {
    let text = lines([
        &format!("kmalloc: {KMALLOC}"),
        "tracing_mark_write: 1.0: kfree: call_site=f ptr=ffff8d6701916850",
        "kfree_skb: skbaddr=1 ptr=ffff8d6701916850",
        "kfree: (kfree+0x0/0x120) ptr=0xffff8d6701916850",
        "kfree <-do_exit",
        "<stack trace>\n => kfree\n\tffffffffb2fcbead kfree+0x28d ([kernel.kallsyms])",
    ]);
    let trace = clean(&format!("{text}#{HEAD} kfree: call_site=f ptr=ffff8d6701916850\n"));
    assert_eq!((trace.steps.len(), trace.facts.unmatched_frees), (1, 0));
}

#[test]
fn fields_may_be_empty_absent_new_or_spelled_otherwise() {
    for (fields, site) in [
        ("call_site=ffffffff81 ptr=ffff88 bytes_req=72 bytes_alloc=96 gfp_flags=", "ffffffff81"),
        ("(f+0x1) call_site=ffffffff81 ptr=0xffff88 bytes_req=72 bytes_alloc=96", "f+0x1"),
        ("call_site=f+0x1/0x9 [ext4] ptr=00000000a1b2c3d4 bytes_req=72", "f+0x1 [ext4]"),
        ("call_site= ptr=1 bytes_req=72 bytes_alloc= gfp_flags= node= accounted=", "unknown"),
        ("new=a b bytes_req=72 ptr=1 call_site=f obj_ptr=2 newer=", "f"),
        ("call_site=f ptr=0xff (255) bytes_req=0x48 (72) node=0xffffffff (-1)", "f"),
        ("[FAILED TO PARSE] call_site=0xff ptr=0xff bytes_req=72 gfp_flags=3264", "0xff"),
        ("call_site=\x1b[2J ptr=1 bytes_req=72", r"\u{1b}[2J"),
    ] {
        let trace = clean(&lines([format!("kmalloc: {fields}")]));
        let object = only_object(&trace);
        assert_eq!((object.size, object.node, trace.sites.get(object.site)), (72, None, site));
    }
}

#[test]
fn the_node_events_of_older_kernels_count() {
    let fields = "call_site=f ptr=1 bytes_req=8 bytes_alloc=8 gfp_flags=GFP_KERNEL_ACCOUNT node=1";
    for (name, cached) in [("kmalloc_node", false), ("kmem_cache_alloc_node", true)] {
        let object = only_object(&clean(&lines([format!("{name}: {fields}")])));
        assert_eq!(
            (object.node, object.cache.is_some(), object.accounted),
            (Some(1), cached, true)
        );
    }
}

#[test]
fn null_names_no_object_however_it_is_spelled() {
    for null in ["0000000000000000", "          (null)", "(nil)", "0x0", "0"] {
        let (trace, warnings) = try_read(&lines([
            format!("kmalloc: {KMALLOC}"),
            format!("kmalloc: call_site=f ptr={null} bytes_req=18446744073709551615"),
            format!("kfree: call_site=f ptr={null}"),
        ]))
        .unwrap();
        let Trace { facts, steps, .. } = trace;
        assert_eq!((steps.len(), facts.failed_allocations, facts.unmatched_frees), (1, 1, 1));
        assert_eq!(warnings, ["t: allocations that failed, and are skipped: 1"]);
    }
}

#[test]
fn a_pointer_that_is_still_live_is_freed_before_its_reuse() {
    let free = cache_free(1, "a");
    let trace = clean(&lines([&cache_alloc("f", 1, 8), &cache_alloc("f", 1, 16), &free, &free]));
    let steps: Vec<_> = trace.steps.iter().map(|step| (step.action, step.object.index())).collect();
    let (alloc, untraced, free) = (Action::Alloc, Action::UntracedFree, Action::Free);
    assert_eq!(steps, [(alloc, 0), (untraced, 0), (alloc, 1), (free, 1)]);
    assert_eq!((trace.facts.unmatched_frees, trace.peak_requested_bytes()), (1, 16));
}

#[test]
fn a_cache_is_learnt_from_the_free_then_the_call_site_then_the_size() {
    let trace = clean(&lines([
        cache_alloc("f", 1, 64),
        cache_alloc("f", 2, 64),
        cache_alloc("f", 3, 64),
        cache_alloc("f", 4, 32),
        cache_alloc("g", 5, 64),
        cache_alloc("h", 6, 64),
        "kmem_cache_alloc: call_site=i ptr=7 name=c bytes_req=8 bytes_alloc=8".to_owned(),
        "kfree: call_site=g ptr=1".to_owned(),
        cache_free(2, "a"),
        cache_free(3, "b"),
        cache_free(6, "kmalloc-64"),
    ]));
    let expected = ["a", "a", "b", "unnamed-32", "unnamed-64", "kmalloc", "c"];
    assert_eq!(cache_of_each_object(&trace), expected);
}

#[test]
fn cache_names_become_distinct_words() {
    let long = "é".repeat(500);
    let named = [("a b", 8), ("a_b", 8), ("a_b", 16), ("\x1b[2J", 8), ("x ptr=9", 8), (&long, 8)];
    let pair = |(name, size)| [cache_alloc("f", 1, size), cache_free(1, name)];
    let trace = clean(&lines(named.into_iter().flat_map(pair)));
    assert_eq!(cache_of_each_object(&trace), ["a_b", "a_b~1", "a_b~2", "_[2J", "x", &long[..48]]);
}

#[test]
fn the_header_gives_the_cpu_count() {
    let event = lines([format!("kmalloc: {KMALLOC}")]);
    for (header, cpus) in [
        ("# entries-in-buffer/entries-written: 1/1   #P:12", 12),
        ("# latency: 0 us, #1/1, CPU#0 | (M:preempt VP:0, KP:0, SP:0 HP:0 #P:12)", 12),
        ("cpus=12", 12),
        ("# nrcpus avail : 12", 12),
        ("cpus=1", 3),
    ] {
        assert_eq!(clean(&format!("{header}\n{event}")).facts.cpus, cpus, "{header}");
    }
}

#[test]
fn each_mark_of_lost_events_warns() {
    for mark in [
        "CPU:3 [LOST 1234 EVENTS]",
        "CPU:3 [LOST EVENTS]",
        "CPU:3 [1234 EVENTS DROPPED]",
        "##### CPU 2 buffer started ####",
        "# entries-in-buffer/entries-written: 10/99   #P:8",
        "perf   368 [001]    29.408358: PERF_RECORD_LOST lost 12",
        "# latency: 0 us, #10/99, CPU#0 | (M:preempt VP:0, KP:0, SP:0 HP:0 #P:8)",
        "Processed 9 events and lost 2 chunks!",
    ] {
        let (_, warnings) = try_read(&format!("{HEAD} kmalloc: {KMALLOC}\n{mark}\n")).unwrap();
        assert!(warnings.concat().contains("line 2 says that events were lost"), "{mark}");
    }
}

/// `count` allocations on `cpu`, each with its free.
fn pairs(cpu: u16, count: usize) -> String {
    let pair = lines([cache_alloc(&format!("f{cpu}"), 1, 8), cache_free(1, &format!("c{cpu}"))]);
    pair.replace("[002]", &format!("[{cpu:03}]")).repeat(count)
}

#[test]
fn a_trace_begins_where_the_last_ring_that_overflowed_does() {
    const HEADER: &str = "# entries-in-buffer/entries-written: 10/99\n";
    const STARTED: &str = "##### CPU 1 buffer started ####\n";
    const DROPPED: &str = "CPU:1 [7 EVENTS DROPPED]\n";
    let others = "sh-1 [001] ..... 22.401561: sched_waking: comm=sh\n".repeat(30);
    for (late, left_out) in [
        (STARTED.to_owned() + &pairs(1, 20), 40),
        (pairs(1, 20) + HEADER, 40),
        (DROPPED.to_owned() + &pairs(1, 1), 40),
        (STARTED.to_owned() + &others + &pairs(1, 1), 40),
        // A CPU that was idle has lost nothing, and a gap in the middle moves no beginning.
        (STARTED.to_owned() + &pairs(1, 1), 0),
        (pairs(1, 20) + DROPPED + &pairs(1, 1), 0),
    ] {
        let (trace, warnings) = try_read(&(pairs(0, 20) + &late)).unwrap();
        assert_eq!((trace.facts.has_loss, trace.facts.left_out), (true, left_out), "{late}");
        assert_eq!(warnings.concat().contains("the first 40"), left_out > 0);
        let (caches, sites) = (trace.cache_names.iter(), trace.sites.iter());
        let names = if left_out > 0 { "c1f1g" } else { "c0c1f0gf1" };
        let frees = trace.steps.iter().filter(|step| step.action == Action::Free);
        assert_eq!(trace.free_sites.len(), frees.count());
        assert_eq!(String::from_iter(caches.chain(sites)), names);
        assert!(Trace::decode(&trace.encode()).unwrap() == trace);
    }
}

#[test]
fn events_that_were_not_enabled_are_named() {
    let kmallocs = lines([format!("kmalloc: {KMALLOC}")]).repeat(100);
    let kfree = lines(["kfree: call_site=f ptr=0"]);
    for (text, lack) in [
        (kmallocs.clone(), "no frees"),
        (kmallocs + &pairs(0, 1), "no kfree"),
        (lines([cache_alloc("f", 1, 8)]).repeat(100) + &kfree, "no kmem_cache_free"),
        (lines([cache_free(1, "a")]) + &kfree, "no allocations"),
    ] {
        assert!(try_read(&text).unwrap().1.concat().contains(lack), "{lack}");
    }
}

#[test]
fn text_after_a_call_site_is_no_part_of_it() {
    for site in ["f+0x1", "f+0x1 [ext4]"] {
        let after = ["", " <ffffffff812f4a10>", " (18446744071581944336)", "\tffffffff812f5b20 g"];
        let events = after.iter().flat_map(|text| {
            [
                format!("kmalloc: call_site={site}{text} ptr=1 bytes_req=8"),
                format!("kmalloc: ptr=1 bytes_req=8 call_site={site}{text}"),
            ]
        });
        assert_eq!(Vec::from_iter(try_read(&lines(events)).unwrap().0.sites.iter()), [site]);
    }
}

#[test]
fn events_without_a_cpu_warn() {
    let (trace, warnings) = try_read(&format!("kmalloc: {KMALLOC}\n")).unwrap();
    assert_eq!(only_object(&trace).cpu.0, 0);
    assert!(warnings.concat().contains("name no CPU"));
}

#[test]
fn perf_may_print_any_columns_but_the_cpu() {
    let tasks = ["", "sh", "              sh", "Web Content", "kworker/u16:2", "x 2)", "3d..1."];
    for task in tasks.into_iter().chain(["kmem:kfree: x", "fifteen-letters"]) {
        for columns in ["", " 7", " 364/365", " 22.401561:", " 364 K"] {
            for symbol in ["", "(f+0x1) "] {
                let line = format!("{task}{columns} kmem:kmalloc: {symbol}{KMALLOC}\n");
                let (trace, warnings) = try_read(&line).unwrap_or_else(|_| panic!("{line}"));
                assert_eq!(only_object(&trace).size, 72, "{line}");
                assert_eq!(warnings, ["t: events that name no CPU, and are put on CPU 0: 1"]);
            }
        }
    }
}

#[test]
fn columns_after_the_fields_are_no_part_of_the_last_one() {
    let events = [
        format!("kmalloc: {KMALLOC}"),
        "kfree: call_site=f ptr=ffff8d6701916850".to_owned(),
        "kfree: call_site=f ptr=          (null)".to_owned(),
        "kmalloc: call_site=f ptr=9 bytes_req=8 gfp_flags=GFP_KERNEL|__GFP_ZERO".to_owned(),
        cache_alloc("f", 1, 8),
        cache_alloc("g", 2, 8),
        cache_alloc("h", 3, 8),
        cache_free(1, "dentry"),
        cache_free(2, "a b"),
        cache_free(3, ""),
    ];
    for columns in [
        " ffffffff812f5b20",
        " ffffffff812f5b20 kmem_cache_free+0x1a0 ([kernel.kallsyms])",
        "         c12f5b20 kmem_cache_free",
        "               0 ffffffff812f5b20 [unknown]",
        "\tffffffff812f5b20\tkmem_cache_free",
        " ABI:2    AX:0x0",
    ] {
        let trace = clean(&lines(events.iter().map(|event| format!("kmem:{event}{columns}"))));
        assert!(trace == clean(&lines(&events)), "{columns}");
    }
}

#[test]
fn a_last_line_that_is_cut_in_its_address_column_makes_no_cache() {
    let pair = [cache_alloc("f", 1, 8), cache_free(1, "filp") + " ffffffff812f5b20 f"];
    let text = lines(&pair).repeat(2);
    for cut in 0..=" ffffffff812f5b20 f\n".len() {
        let (trace, _) = try_read(&text[..text.len() - cut]).unwrap();
        assert_eq!(cache_of_each_object(&trace), ["filp", "filp"], "{cut}");
    }
}

#[test]
fn addresses_may_be_decimal_with_or_without_a_sign() {
    let spellings: [fn(u64) -> String; 3] =
        [|n| format!("{n:#x}"), |n| n.to_string(), |n| n.cast_signed().to_string()];
    let [hex, unsigned, signed] = spellings.map(|spell| {
        let site = spell(0xffff_ffff_812f_4a10);
        let pointers = [0xffff_8880_04a1_c0c0, 0xffff_8880_04a1_c100, 0xc4a1_c0c0].map(spell);
        let allocs =
            pointers.iter().map(|p| format!("kmalloc: bytes_req=8 call_site={site} ptr={p}"));
        let frees = pointers.iter().rev().map(|p| format!("kfree: call_site={site} ptr={p}"));
        clean(&lines(allocs.chain(frees)))
    });
    assert_eq!((hex.steps.len(), hex.facts.unmatched_frees), (6, 0));
    assert!(unsigned == hex && signed == hex);
}

#[test]
fn flags_may_be_numbers_of_any_kernel() {
    for (flags, expected) in [
        ("0xcc0", ""),
        ("3264", ""),
        ("0x400dc0", "za"),
        ("4197824", "za"),
        ("400dc0", "za"),
        ("0x400dc0 (4197824)", "za"),
        ("0xcd0", "r"),
        ("0x400800", "a"),
        ("0x8cc0", ""),
        ("GFP_KERNEL|0x400100", "za"),
        ("GFP_KERNEL | __GFP_ZERO | __GFP_RECLAIMABLE", "zr"),
        ("none", ""),
        ("0x400000 accounted=true", "a"),
        (" accounted=1", "a"),
        ("0x600800 accounted=true", "a"),
        ("0x400dc0 accounted=false", "z"),
        // Linux 4.19, 4.14 and 4.9.
        ("0x6000c0", ""),
        ("0x6008c0", ""),
        ("0x480020", ""),
        ("0x7080c0", "za"),
        ("0x14080d0", "zr"),
        ("0x25000c0", "a"),
    ] {
        let event = format!("kmalloc: call_site=f ptr=1 bytes_req=8 gfp_flags={flags}");
        let Object { zeroed, accounted, reclaimable, .. } = only_object(&clean(&lines([event])));
        let expected = ['z', 'a', 'r'].map(|letter| expected.contains(letter));
        assert_eq!([zeroed, accounted, reclaimable], expected, "{flags}");
    }
}

#[test]
fn a_node_may_be_hexadecimal() {
    let event = "kmalloc: call_site=f ptr=1 bytes_req=8 node=0x10 (16)";
    assert_eq!(only_object(&clean(&lines([event]))).node, Some(16));
}

#[test]
fn a_last_line_is_left_out_wherever_it_is_cut_and_kept_if_whole() {
    let free = "kfree: call_site=f ptr=ffff8d6701916850".to_owned();
    let events =
        [format!("kmalloc: {KMALLOC}"), free, cache_alloc("f", 1, 8), cache_free(1, "filp")];
    let before = lines(&events);
    for last in [&events[0], &events[1], &events[3]].map(|event| format!("{HEAD} {event}")) {
        for length in HEAD.len()..last.len() {
            let (trace, warnings) = try_read(&format!("{before}{}", &last[..length])).unwrap();
            assert!(trace == clean(&before), "{}", &last[..length]);
            assert!(warnings.concat().contains("cut short"));
        }
        let whole = format!("{before}{last}");
        assert!(try_read(&whole).unwrap().0 == clean(&format!("{whole}\n")));
    }
}

#[test]
fn what_cannot_be_replayed_is_refused_with_the_line_and_the_cause() {
    for (event, cause) in [
        ("kfree: call_site=f ptr=(____ptrval____)", "echo nohash-ptr > trace_options"),
        ("kfree: call_site=f ptr=        (ptrval)", "echo nohash-ptr > trace_options"),
        ("kfree: call_site=f", "no `ptr`"),
        ("kfree: call_site=f ptr=1ffffffffffffffff", "not a 64-bit number"),
        ("kmalloc: call_site=f ptr=1 bytes_req=-1", "`bytes_req=-1`"),
        ("kmalloc: call_site=f ptr=1 bytes_req=4194305", "past the limit"),
        (
            "kmem_cache_alloc: call_site=f ptr=1 bytes_req=8 bytes_alloc=4294967304",
            "past the limit",
        ),
    ] {
        let error =
            try_read(&lines([&cache_free(1, "a"), event, &cache_free(1, "a")])).unwrap_err();
        assert!(error.starts_with("t:2: ") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_file_with_nothing_to_replay_is_refused_with_the_cure() {
    for text in ["", "# tracer: nop\n", &lines(["sched_switch: prev_comm=sh"])] {
        assert!(try_read(text).unwrap_err().contains("trace-cmd record"));
    }
    assert!(try_read(&lines([cache_alloc("f", 0, 8)])).unwrap_err().contains("nohash-ptr"));
}

#[test]
fn too_many_events_or_caches_are_refused() {
    let events = |count| try_read(&lines([cache_free(1, "a")]).repeat(count));
    assert!(events(20_000).is_ok());
    assert!(events(20_001).unwrap_err().contains("limit of 20000 events"));
    let caches = lines((1..=10_001).map(|size| cache_alloc("f", 1, size)));
    assert!(try_read(&caches).unwrap_err().contains("limit of 10000 caches"));
}

#[test]
fn a_trace_survives_encoding_and_a_part_of_one_is_refused() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/traces/trace-cmd.trace.gz");
    let trace = read(Input::open(file.as_ref(), LIMITS).unwrap()).unwrap();
    let bytes = trace.encode();
    assert!(Trace::decode(&bytes).unwrap() == trace);
    assert!((0..bytes.len()).all(|length| Trace::decode(&bytes[..length]).is_err()));
}
