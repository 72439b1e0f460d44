//! `view` takes for a trace whatever `replay` does.

use std::fs;

use slub_tests::{Run, xtask};
use tempfile::NamedTempFile;

const OTHER: &str = "<idle>-0 [001] 9.100000: sched_switch: swapper/1:0 [120] R ==> sh:33 [120]\n";
const EVENT: &str = "sh-1 [000] ..... 1.0: kmalloc: call_site=f ptr=10 bytes_req=64\n";

fn run(command: &[&str], text: &str) -> Run {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    Run::of(xtask().args(command).arg("-").stdin(file.reopen().unwrap()))
}

fn view(text: &str) -> Run {
    run(&["view", "-o", "-"], text)
}

#[test]
fn an_event_makes_a_trace_whatever_comes_before_it() {
    let page = view(EVENT).success();
    let prose = "A line that no tool prints.\n";
    for before in [OTHER.repeat(15_000), prose.repeat(700_000), "cpu 0\n".to_owned()] {
        let text = before.replace("[001]", "[000]") + EVENT;
        assert_eq!(run(&["replay"], &text).exits(0).figure("allocations"), 1);
        assert!(view(&text).success() == page);
    }
}

#[test]
fn a_trace_of_other_events_is_refused_in_the_same_words() {
    for text in [OTHER, "cpus=8\n", "# tracer: nop\n"] {
        assert_eq!(view(text).exits(1).stderr, run(&["replay"], text).exits(1).stderr);
    }
}

#[test]
fn an_event_in_a_scripts_comment_makes_no_trace() {
    view(&format!("#{EVENT}cache c 64 # {EVENT}free a\n")).fails_with("there is no variable `a`");
}
