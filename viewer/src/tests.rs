//! The recording against the heap.

use std::fs;
use std::path::Path;

use lab::script::Script;

use crate::activity::{Activity, Log};
use crate::mirror::Reach;
use crate::script::{explain, follow, record, started_heap};

fn linux_transcript(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/transcripts");
    fs::read_to_string(folder.join(format!("{name}.slab"))).expect("the repository has the file")
}

/// Runs a script, and after each step reads its cache again in full.
fn assert_nothing_is_missed(text: &str) {
    let script = Script::parse(text).unwrap();
    let (heap, log) = (started_heap(script).unwrap(), Log::default());
    follow(&heap, &log, script, |follower, played, step| {
        let (Some(step), mirror) = (step, &mut follower.recorder.mirror) else { return Ok(()) };
        assert!(!step.sentences.is_empty(), "`{}` has no story", played.line.echo);
        mirror.lists.begin_step();
        if let Some(cache) = step.cache {
            let facts = &mirror.caches[cache.0];
            assert_eq!(facts.parts.iter().map(|part| part.bytes).sum::<usize>(), facts.size);
            let id = heap.caches().find(|view| view.name() == facts.name).map(|view| view.id());
            id.and_then(|id| mirror.read(id, &Activity::of(Some(id)), Reach::Whole));
        }
        mirror.read_pages();
        let missed = Vec::from_iter(mirror.lists.changes().map(|(_, cell, _)| cell));
        assert_eq!(missed, [], "after `{played}`");
        Ok(())
    })
    .unwrap();
}

#[test]
fn reading_only_what_the_events_point_to_misses_nothing() {
    let names = ["bugs", "kmalloc", "merge", "geometry-8cpu", "random-all", "random-bulk"];
    for name in names.into_iter().chain(["random-debug", "random-low-memory", "random-numa"]) {
        assert_nothing_is_missed(&linux_transcript(name));
    }
}

#[test]
fn nothing_is_missed_with_sheaves() {
    for name in ["random-bulk", "random-numa"] {
        let text = linux_transcript(name);
        let lines = text.lines().map(|line| match line.split_once(" =>") {
            Some((call, _)) if call.starts_with("cache ") => format!("{call} sheaves=2\n"),
            _ => format!("{line}\n"),
        });
        assert_nothing_is_missed(&String::from_iter(lines));
    }
}

#[test]
fn nothing_is_missed_behind_the_front_of_a_long_partial_list() {
    let each = |line: fn(usize) -> String| String::from_iter((0..400).map(line));
    let text = "cache c 8192 min_partial=50\n".to_owned()
        + &each(|n| format!("alloc c v{n}\n"))
        + &each(|n| format!("free v{}\n", n % 100 * 4 + n / 100))
        + &each(|n| format!("alloc c v{n}\n"));
    assert_nothing_is_missed(&text);
}

#[test]
fn the_same_script_gives_the_same_recording() {
    let text = linux_transcript("numa");
    let recording = || record("numa", Script::parse(&text).unwrap()).unwrap();
    assert_eq!(recording(), recording());
}

/// The story of the last line of `text`.
fn last_story(text: &str) -> String {
    let mut output = Vec::new();
    explain(Script::parse(text).unwrap(), &mut output).unwrap();
    let output = String::from_utf8(output).unwrap();
    let mut story =
        Vec::from_iter(output.lines().rev().map_while(|line| line.strip_prefix("#   ")));
    story.reverse();
    story.join(" ")
}

#[test]
fn each_path_has_a_story_of_its_own() {
    let start = "machine cpus=2\ncache c 8192\nalloc c a\n";
    let stories = [
        ("preempt alloc c b\nresume", "`tid` has not moved"),
        ("preempt alloc c b\ncpu 1\nresume", "resumes on CPU 1, and no two CPUs"),
        ("preempt alloc c b\nalloc c d\nresume", "The head is no longer s0.1"),
        ("pages max_order=1\ncpu 1\nalloc c b", "no block of order 3"),
        ("pages none\ncpu 1\nalloc c b", "refuses `new_slab`, so the call fails"),
        ("shrink c\nfree a", "fewer than `min_partial` (6) partial slabs, so it is kept"),
        ("free a\ndestroy c", "s0 is empty and goes back to the page allocator"),
        ("kmalloc k 100000", "takes a block of 128 KiB"),
        ("kmalloc k 0", "`ZERO_SIZE_PTR`"),
        ("kmalloc k 100\nkrealloc k 120", "leaves it where it is"),
    ];
    for (lines, expected) in stories {
        let story = last_story(&format!("{start}{lines}"));
        assert!(story.contains(expected), "{lines}: {story}");
    }
}
