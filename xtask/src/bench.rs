//! `cargo xtask bench`: our allocator beside Linux's, and beside the best of its peers.

mod catalog;
mod chart;
mod figure;
mod guest;
mod linux;
mod native;
mod scaling;
mod table;
mod targets;

use std::fmt::Write as _;
use std::fs;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ValueEnum, value_parser};
use lab::bench::Contender::{self, *};

use crate::workspace;
use catalog::Case;
use figure::Figure;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Mode {
    /// Guest instructions on one CPU, beside real Linux
    Icount,
    /// Time in QEMU, beside real Linux
    Qemu,
    /// Time, latency and peak memory on host threads, beside other allocators
    Native,
    /// Locks and locked instructions at 1 to 64 simulated CPUs
    Scaling,
}

impl Mode {
    fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    fn cpu_counts(self) -> &'static [usize] {
        match self {
            Self::Icount => &[1],
            Self::Qemu => &[1, 2, 4, 8],
            Self::Native => &[1, 2],
            Self::Scaling => &[1, 2, 4, 8, 16, 32, 64],
        }
    }

    fn has(self, contender: Contender) -> bool {
        match self {
            Self::Icount | Self::Qemu => matches!(contender, Slub | Sheaves | Linux | Slab | Slob),
            Self::Native => contender != Linux,
            Self::Scaling => matches!(contender, Slub | Sheaves),
        }
    }
}

/// What to measure. An operation is one allocation and its free.
#[derive(clap::Args)]
pub struct Args {
    /// What to measure
    #[arg(long, value_enum, default_value = "icount")]
    mode: Mode,
    /// Only these workloads. `fill-drain` and `trace` name families, and `fill-drain-N` takes any size
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    workload: Vec<String>,
    /// Only these allocators
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = contender())]
    allocator: Vec<Contender>,
    /// Numbers of CPUs or threads, up to 64 (also spelt -smp)
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = value_parser!(u8).range(1..=64))]
    smp: Vec<u8>,
    /// Replay this kmem trace in place of the usual workloads
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// How many times each allocator takes its turn, where time is measured
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u16).range(1..=1000))]
    passes: u16,
    /// Where to save the tables and charts [default: target/bench/MODE]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print only the cost per operation, as an array of JSON rows
    #[arg(long)]
    json: bool,
}

fn contender() -> impl TypedValueParser<Value = Contender> {
    let named = |name: String| Contender::ALL.iter().copied().find(|c| c.name() == name);
    PossibleValuesParser::new(Contender::ALL.iter().map(|contender| contender.name()))
        .try_map(move |name| named(name).context("no such allocator"))
}

/// What a run measures: every workload, on every allocator, at every number of CPUs.
struct Selection {
    cases: Vec<Case>,
    contenders: Vec<Contender>,
    cpu_counts: Vec<usize>,
    passes: usize,
    /// Whether the user named both allocators and workloads.
    is_explicit: bool,
    /// Whether the workloads are the mode's own, as the user named none.
    is_usual: bool,
}

impl Selection {
    fn new(args: &Args) -> Result<Self> {
        let mode = args.mode;
        let mut contenders = Contender::ALL.to_vec();
        contenders.retain(|&contender| mode.has(contender));
        for wanted in &args.allocator {
            let known = contenders.iter().map(|c| c.name()).collect::<Vec<_>>().join(", ");
            ensure!(
                mode.has(*wanted),
                "--mode {} cannot measure {wanted}; it has {known}",
                mode.name()
            );
        }
        let by_default = |c: &Contender| args.allocator.is_empty() && !c.is_hardened();
        contenders.retain(|c| by_default(c) || args.allocator.contains(c));

        let mut cpu_counts: Vec<_> = args.smp.iter().copied().map(usize::from).collect();
        if cpu_counts.is_empty() {
            cpu_counts = mode.cpu_counts().to_vec();
        }
        cpu_counts.sort_unstable();
        cpu_counts.dedup();
        ensure!(
            mode != Mode::Icount || cpu_counts == [1],
            "QEMU counts the instructions of all CPUs together, so --mode icount runs on one; \
             for more, use --mode qemu or --mode scaling"
        );

        let cases = catalog::select(mode, &args.workload, args.trace.as_deref())?;
        let is_usual = args.workload.is_empty() && args.trace.is_none();
        let is_explicit = !args.allocator.is_empty() && !is_usual;
        Ok(Self {
            cases,
            contenders,
            cpu_counts,
            passes: args.passes.into(),
            is_explicit,
            is_usual,
        })
    }

    /// `slob` walks a long list for minutes, so it gets such a workload only if asked.
    fn includes(&self, contender: Contender, case: &Case) -> bool {
        self.is_explicit || contender != Slob || !case.leaves_many_holes()
    }
}

/// What a mode found.
struct Outcome {
    /// What was measured, and with what.
    setting: String,
    figures: Vec<Figure>,
}

pub fn run(args: Args) -> Result<()> {
    let selection = Selection::new(&args)?;
    let dir =
        args.out.unwrap_or_else(|| workspace::target_dir().join("bench").join(args.mode.name()));
    fs::create_dir_all(&dir).with_context(|| format!("cannot make {}", dir.display()))?;
    let outcome = match args.mode {
        Mode::Icount => guest::count_instructions(&selection),
        Mode::Qemu => guest::time(&selection),
        Mode::Native => native::measure(&selection, args.json),
        Mode::Scaling => scaling::count(&selection),
    }?;
    ensure!(
        !outcome.figures[0].rows.is_empty(),
        "none of these allocators could run these workloads"
    );

    let report = report(&outcome)?;
    let saved = save(&dir, &report, &outcome.figures);
    let mut out = io::stdout().lock();
    if args.json {
        let costs = outcome.figures.iter().filter(|figure| figure.quantity.is_cost());
        let rows: Vec<_> = costs.flat_map(|figure| &figure.rows).collect();
        writeln!(out, "{}", serde_json::to_string_pretty(&rows)?)?;
    } else {
        write!(out, "{report}")?;
    }
    saved.with_context(|| format!("cannot save the report in {}", dir.display()))?;
    eprintln!("Saved report.md and the charts in {}", dir.display());
    Ok(())
}

fn report(outcome: &Outcome) -> Result<String> {
    let mut report = format!("{}\nHost: {}, {} cores.\n\n", outcome.setting, processor(), cores());
    for table in outcome.figures.iter().flat_map(|figure| table::tables(figure, cores())) {
        writeln!(report, "{table}")?;
    }
    write!(report, "{}", targets::verdicts(&outcome.figures))?;
    Ok(report)
}

fn save(dir: &Path, report: &str, figures: &[Figure]) -> io::Result<()> {
    for chart in figures.iter().flat_map(|figure| chart::charts(figure, cores())) {
        fs::write(dir.join(format!("{}.svg", chart.name)), chart.to_string())?;
    }
    fs::write(dir.join("report.md"), report)
}

fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

fn processor() -> String {
    let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    model.map_or("unknown processor", |(_, name)| name.trim()).to_owned()
}

/// Says on standard error what is being measured: in place on a terminal, and by lines in a log.
struct Progress {
    done: usize,
    total: usize,
}

impl Progress {
    fn new(total: usize) -> Self {
        Self { done: 0, total }
    }

    fn step(&mut self, what: &str, cpus: usize) {
        self.done += 1;
        let line = format!("[{}/{}] {what}, {}", self.done, self.total, figure::cpus(cpus));
        if io::stderr().is_terminal() { eprint!("\r\x1b[K{line}") } else { eprintln!("{line}") }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if io::stderr().is_terminal() {
            eprint!("\r\x1b[K");
        }
    }
}

/// The order of one pass. Each starts with another allocator, so that none always runs first.
fn in_turn(contenders: &[Contender], pass: usize) -> impl Iterator<Item = Contender> {
    contenders.iter().copied().cycle().skip(pass).take(contenders.len())
}
