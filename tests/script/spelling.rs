//! Scripts as people type them.

use crate::run;

const TIDY: &str =
    "machine cpus=2 nodes=1\ncache c 40 debug=FZ hwcache\nalloc c a node=0\nshow c\n";

#[test]
fn untidy_scripts_give_the_tidy_transcript() {
    let untidy = [
        TIDY.replace(' ', "\t"),
        TIDY.replace(' ', " \u{a0} ").replace('\n', "  \r\n  ").trim_end().into(),
        TIDY.replace('\n', " # a note => with an arrow\n"),
        TIDY.replace('\n', "# a note\n"),
        TIDY.replace('\n', "## a note\n"),
        TIDY.replace('\n', "###\n"),
        TIDY.replace('\n', "=> an old result\n=> and another\n"),
        "MACHINE CPUS=2 Nodes=1\nCache c 40 DEBUG=fz HWCACHE\nALLOC c a NODE=0\nSHOW c".into(),
    ];
    for text in untidy {
        assert_eq!(run(&text), run(TIDY), "{text}");
    }
}

#[test]
fn without_a_machine_line_there_is_one_cpu() {
    let named = run("machine cpus=1 nodes=1\ncache c 1024\n").unwrap();
    assert_eq!(run("cache c 1024\n").unwrap(), named.split_once('\n').unwrap().1);
}

#[test]
fn names_keep_their_case_and_may_hold_a_hash() {
    let transcript = run("cache é 8\nalloc é a#1\nalloc é A#1\nfree a#1\nfree A#1\n").unwrap();
    assert!(transcript.ends_with("free a#1 => free_fastpath\nfree A#1 => free_fastpath\n"));
}

#[test]
fn numbers_may_be_hexadecimal() {
    assert_eq!(run("kmalloc k 0X41").unwrap(), "kmalloc k 0x41 => kmalloc-96 ksize=96\n");
}

#[test]
fn comments_are_echoed_without_terminal_commands() {
    assert_eq!(run("  # a\tb \x1b[2J\n\n").unwrap(), "# a\tb \\u{1b}[2J\n\n");
}
