//! The mode that runs on host threads. In each pass over a workload every allocator gets a new
//! process, so none inherits another's memory, or its own from another workload. The processes then
//! take short turns, so that the samples which a ratio pairs meet the same conditions on the host.

mod process;
mod turns;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bench_report::Contender::{self, Mimalloc, Sheaves, Slub};
use bench_report::{Figure, Quantity, Report};
use lab::bench::{Effort, Metric, NativeRequest, Workload};

use self::process::Process;
use self::turns::Turns;
use super::catalog::Case;
use super::progress::Progress;
use super::selection::{Selection, in_turn};
use crate::workspace;

/// How one figure is measured.
struct Method {
    metric: Metric,
    quantity: Quantity,
    /// Of one turn.
    effort: Effort,
    turns: Turns,
}

const METHODS: [Method; 3] = [
    Method {
        metric: Metric::Time,
        quantity: Quantity::NativeTime,
        effort: Effort { samples: 1, ticks: 2_000_000 },
        turns: Turns { most: 10, budget: Duration::from_millis(50) },
    },
    Method {
        metric: Metric::Latency,
        quantity: Quantity::Latency,
        effort: Effort { samples: 3, ticks: 0 },
        turns: Turns::ONE,
    },
    // Memory grows only once in a process.
    Method {
        metric: Metric::Memory,
        quantity: Quantity::Memory,
        effort: Effort { samples: 1, ticks: 0 },
        turns: Turns::ONE,
    },
];

pub fn measure(selection: &Selection, only_time: bool) -> Result<Report> {
    let Selection { cases, contenders, cpu_counts, passes, .. } = selection;
    let program = &build(contenders.iter().any(|contender| contender.is_hardened()))?;
    let methods = &METHODS[..if only_time { 1 } else { METHODS.len() }];
    let mut figures: Vec<_> = methods.iter().map(|method| Figure::new(method.quantity)).collect();
    let mut progress = Progress::new(passes * cpu_counts.len());
    // A workload's passes lie far apart, so that one disturbance of the host spoils few of them.
    for number in 0..*passes {
        for &threads in cpu_counts {
            progress.step(&format!("pass {}", number + 1), threads);
            for case in cases {
                let workload = case.workload(threads);
                let pass = Pass { program, selection, number, case, workload, threads };
                for (method, figure) in methods.iter().zip(&mut figures) {
                    pass.measure(method, figure)?;
                }
            }
        }
    }
    let plural = if *passes == 1 { "" } else { "es" };
    let setting =
        format!("On host threads, in {passes} pass{plural} of new processes that take turns.");
    Ok(Report { setting, figures, details: Vec::new() })
}

/// One pass over one workload.
struct Pass<'a> {
    program: &'a Path,
    selection: &'a Selection,
    number: usize,
    case: &'a Case,
    workload: Workload,
    threads: usize,
}

impl Pass<'_> {
    fn measure(&self, method: &Method, figure: &mut Figure) -> Result<()> {
        let Self { selection, case, threads, .. } = *self;
        // Unasked, latency and memory are measured again only for our ratios to mimalloc on traces.
        let is_due = |contender| {
            let is_compared = case.is_recorded() && matches!(contender, Slub | Sheaves | Mimalloc);
            self.number == 0
                || method.metric == Metric::Time
                || is_compared
                || !selection.is_usual()
        };
        let runs = |&c: &Contender| {
            is_due(c)
                && !selection.is_too_slow(c, case, threads)
                && can_run(c, &self.workload, method.metric)
        };
        let contenders: Vec<_> = in_turn(&selection.contenders, self.number).filter(runs).collect();
        for group in contenders.chunks(processes_that_fit(case.memory(threads))) {
            for (&contender, samples) in group.iter().zip(self.take_turns(group, method)?) {
                figure.record_pass(&case.name, contender, threads, &samples);
            }
        }
        Ok(())
    }

    /// The samples of each of `contenders`, whose processes are all alive at once.
    fn take_turns(&self, contenders: &[Contender], method: &Method) -> Result<Vec<Vec<f64>>> {
        let failure = |contender| format!("cannot measure {contender} on {}", self.case.name);
        let start = |&contender: &Contender| {
            let request = NativeRequest {
                contender: contender.in_lab(),
                workload: self.workload.clone(),
                threads: self.threads,
                arena: self.case.memory(self.threads),
                effort: method.effort,
                metric: method.metric,
            };
            let process = Process::start(self.program, &request, self.number);
            Ok((contender, process.with_context(|| failure(contender))?))
        };
        let mut processes = contenders.iter().map(start).collect::<Result<Vec<_>>>()?;
        method.turns.play(&mut processes, |(contender, process)| {
            let began = Instant::now();
            Ok((process.take_turn().with_context(|| failure(*contender))?, began.elapsed()))
        })
    }
}

/// How many processes of `mebibytes` fit in half of the host's free memory. It is one at least.
fn processes_that_fit(mebibytes: usize) -> usize {
    let info = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let kib = info.lines().find_map(|line| line.strip_prefix("MemAvailable:")?.strip_suffix("kB"));
    let kib: usize = kib.and_then(|kib| kib.trim().parse().ok()).unwrap_or(0);
    ((kib >> 10) / 2 / mebibytes).max(1)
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
