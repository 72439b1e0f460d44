//! Every allocator that needs no C compiler is set up well enough to give every figure.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use lab::bench::Contender::{self, *};
use lab::bench::{Effort, Metric, NativeRequest, Size, Workload};

fn measure(contender: Contender, workload: Workload, metric: Metric) -> Vec<f64> {
    let effort = Effort { samples: 2, ticks: 0 };
    let request = NativeRequest { contender, workload, threads: 2, arena: 64, effort, metric };
    let mut command = Command::new(env!("CARGO_BIN_EXE_slub-bench"));
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(&postcard::to_allocvec(&request).unwrap()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{request:?}");
    String::from_utf8(output.stdout).unwrap().lines().map(|line| line.parse().unwrap()).collect()
}

const WITHOUT_C: [Contender; 9] =
    [Slub, Sheaves, Glibc, Talc, Rlsf, BuddySystem, BuddySlab, Slab, Slob];

#[test]
fn each_gives_its_samples() {
    for contender in WITHOUT_C.into_iter().chain([CasFloor]) {
        let workload =
            if contender == CasFloor { Workload::Pair } else { Workload::Larson { live: 50 } };
        assert_eq!(measure(contender, workload.clone(), Metric::Time).len(), 2, "{contender}");
        assert_eq!(measure(contender, workload, Metric::Latency).len(), 1, "{contender}");
    }
}

#[test]
fn in_turns_each_gives_a_sample_for_each_line_and_no_more() {
    for contender in WITHOUT_C {
        let (workload, effort) = (Workload::Completion, Effort { samples: 1, ticks: 0 });
        let request = NativeRequest {
            contender,
            workload,
            threads: 2,
            arena: 64,
            effort,
            metric: Metric::Time,
        };
        let mut command = Command::new(env!("CARGO_BIN_EXE_slub-bench"));
        command.arg("--in-turns").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut input = child.stdin.take().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        input.write_all(&postcard::to_allocvec_cobs(&request).unwrap()).unwrap();
        assert_eq!(lines.next().unwrap(), "", "{contender}");
        for _ in 0..3 {
            writeln!(input).unwrap();
            assert!(lines.next().unwrap().parse::<f64>().is_ok(), "{contender}");
        }
        drop(input);
        assert_eq!(lines.next(), None, "{contender}");
        assert!(child.wait().unwrap().success(), "{contender}");
    }
}

#[test]
fn peak_memory_is_near_what_was_live() {
    // Each of the two threads holds 8,000 KiB, though perhaps not at the same time.
    let workload = Workload::FillDrain { size: Size::new(1024).unwrap(), live: 8000 };
    for contender in WITHOUT_C {
        let peak = measure(contender, workload.clone(), Metric::Memory)[0];
        assert!((7000.0..24000.0).contains(&peak), "{contender}: {peak} KiB");
    }
}
