//! The shell, through a pipe into the live kernel.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use slub_tests::{repo, xtask};

use crate::{assert_same, pipe};

#[test]
fn a_piped_script_gives_its_transcript() {
    let linux = std::fs::read_to_string(repo("tests/transcripts/partial-lists.slab")).unwrap();
    let cpus = linux.split_once("machine cpus=").unwrap().1.split(' ').next().unwrap();
    let typed = format!("\u{feff}{}", linux.trim_end().replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(typed.encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in [typed.into_bytes(), utf16] {
        assert_same(&pipe(&["qemu", "-smp", cpus, "--shell"], bytes).success(), &linux);
    }
}

#[test]
fn every_question_is_answered_and_no_mistake_ends_the_shell() {
    let too_long = "x".repeat(70_000);
    let dialogue = [
        ("HELP", "whatis ADDRESS"),
        ("cache c 64", "=> size=64"),
        ("cpu 7", ""),
        ("alloc c a", "=> s0.0"),
        ("whatis a+8", "offset 8 is within its 64 bytes\n  state      live"),
        ("leaks", "        1           64  c\n"),
        ("free a", "=> free_fastpath"),
        ("whatis a", "free, on CPU 7's free list"),
        ("stats c # counters", "alloc_slab               1 C7=1"),
        ("slabinfo", "slabinfo - version: 2.1"),
        ("buddyinfo", "Node 0, zone"),
        ("show kmalloc-8", "=> node0 slabs="),
        ("free a", "error: line 13: a double free"),
        ("poke a 32 1", "free pointer"),
        ("cpu 8", "there is no CPU 8"),
        ("alooc c a", "unknown command `alooc`"),
        ("\x1b[2J", "unknown command `\\u{1b}[2j`"),
        (&too_long, "past the limit"),
        ("stats", "usage: stats CACHE"),
        ("stats nothing", "there is no cache `nothing`"),
        ("whatis 0xffffffffffffffff", "is not in the heap"),
        ("whatis nothing", "no hexadecimal address"),
        ("stress 1e99", "0 to 60 seconds"),
        ("stress 0.1", "timer interrupts"),
        ("check", "invariants hold"),
        ("exit", ""),
        ("cache never 8", ""),
    ];
    let input = dialogue.map(|(line, _)| line).join("\n");
    let output = pipe(&["qemu", "-smp", "8", "--shell"], input).success();
    dialogue.iter().fold(output.as_str(), |rest, (_, answer)| {
        rest.split_once(answer).unwrap_or_else(|| panic!("no {answer:?} in\n{rest}")).1
    });
    assert!(!output.contains("cache never 8") && !output.contains('\x1b'));
}

#[test]
fn filling_memory_leaves_the_kernel_alive() {
    let input = "kmalloc k 1000000\n".repeat(80) + "check\n";
    let output = pipe(&["qemu", "-m", "64M", "--shell"], input).success();
    assert!(output.contains("that the machine can spare"), "{output}");
    assert!(output.ends_with("invariants hold.\n"), "{output}");
}

#[test]
fn a_program_can_read_an_answer_before_it_asks_again() {
    let mut command = xtask();
    command.args(["qemu", "--shell"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);

    writeln!(stdin, "kmalloc k 100000\nwhatis k").unwrap();
    let address = lines.find(|line| line.starts_with("0x")).unwrap();
    writeln!(stdin, "kfree k\nwhatis {address}").unwrap();
    drop(stdin);
    let states = Vec::from_iter(lines.filter(|line| line.contains("state")));
    assert_eq!(
        states,
        ["  state      live: a large kmalloc", "  state      free, on a buddy list"]
    );
    assert!(child.wait().unwrap().success());
}
