//! The mode that runs on host threads. Each measurement is a new process of the `bench` package,
//! so no allocator inherits another's memory, or its own from another workload.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use lab::bench::{Effort, Metric, NativeRequest, Workload};

use super::contender::Contender;
use super::figure::{Figure, Outcome, Quantity};
use super::progress::Progress;
use super::selection::{Selection, in_turn};
use crate::workspace;

/// The figures of a run, each with how much is measured for it in a pass.
const METRICS: [(Metric, Quantity, Effort); 3] = [
    (Metric::Time, Quantity::NativeTime, Effort { samples: 3, ticks: 5_000_000 }),
    (Metric::Latency, Quantity::Latency, Effort { samples: 3, ticks: 0 }),
    (Metric::Memory, Quantity::Memory, Effort { samples: 1, ticks: 0 }),
];

pub fn measure(selection: &Selection, only_time: bool) -> Result<Outcome> {
    let Selection { cases, contenders, cpu_counts, passes, .. } = selection;
    let program = build(contenders.iter().any(|contender| contender.is_hardened()))?;
    let metrics = &METRICS[..if only_time { 1 } else { METRICS.len() }];
    let mut figures: Vec<_> =
        metrics.iter().map(|&(_, quantity, _)| Figure::new(quantity)).collect();
    let mut progress = Progress::new(cpu_counts.len() * passes * cases.len());
    let turns =
        cpu_counts.iter().flat_map(|&threads| (0..*passes).map(move |pass| (threads, pass)));
    for ((threads, pass), case) in turns.flat_map(|turn| cases.iter().map(move |case| (turn, case)))
    {
        progress.step(&case.name, threads);
        let (workload, arena) = (case.workload(threads), case.memory(threads));
        // Time is the noisy one, so it alone is measured in every pass.
        let due = metrics.iter().zip(&mut figures).take(if pass == 0 { metrics.len() } else { 1 });
        for (&(metric, _, effort), figure) in due {
            let runs = |&c: &Contender| {
                !selection.is_too_slow(c, case, threads) && can_run(c, &workload, metric)
            };
            for contender in in_turn(contenders, pass).filter(runs) {
                let workload = workload.clone();
                let request = NativeRequest {
                    contender: contender.in_lab(),
                    workload,
                    threads,
                    arena,
                    effort,
                    metric,
                };
                let values = run(&program, &request)
                    .with_context(|| format!("cannot measure {contender} on {}", case.name))?;
                values
                    .into_iter()
                    .for_each(|value| figure.record(&case.name, contender, threads, value));
            }
        }
    }
    Ok(Outcome {
        setting: "On host threads, each measurement in a process of its own.".into(),
        figures,
    })
}

fn can_run(contender: Contender, workload: &Workload, metric: Metric) -> bool {
    contender != Contender::CasFloor
        || metric == Metric::Time && matches!(workload, Workload::Pair | Workload::PairCall)
}

fn build(hardened: bool) -> Result<PathBuf> {
    let mut cargo = workspace::cargo();
    cargo.args(["build", "--package", "slub-bench", "--profile", "measure", "--features"]);
    cargo.arg(if hardened { "c-peers,hardened" } else { "c-peers" });
    let status = cargo.status().context("cannot run Cargo")?;
    ensure!(
        status.success(),
        "cannot build the benchmark, whose peers need make and C and C++ compilers"
    );
    Ok(workspace::target_dir().join("measure/slub-bench"))
}

fn run(program: &Path, request: &NativeRequest) -> Result<Vec<f64>> {
    let mut child = Command::new(program).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let sent = child.stdin.take().context("no pipe")?.write_all(&postcard::to_allocvec(request)?);
    let output = child.wait_with_output()?;
    ensure!(output.status.success() && sent.is_ok(), "the benchmark ended with {}", output.status);
    Ok(String::from_utf8(output.stdout)?.lines().map(str::parse).collect::<Result<_, _>>()?)
}
