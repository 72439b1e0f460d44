//! `cargo xtask bench`: our allocator beside Linux's, and beside the best of its peers.

mod args;
mod catalog;
mod chart;
mod contender;
mod curves;
mod figure;
pub mod footprint;
mod gate;
mod guest;
mod kernels;
mod kvm;
mod linux;
mod mode;
mod module_plan;
mod native;
mod our_kernel;
mod parallel;
mod progress;
mod ratio;
mod scaling;
mod selection;
mod sharing;
mod statistics;
mod table;
mod targets;
mod verdict;

use std::fmt::Write as _;
use std::fs;
use std::io;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use slub_tools::output;

use crate::host::{cores, processor};
use crate::workspace;
pub use args::Args;
use curves::Curves;
use figure::{Figure, Outcome};
use mode::Mode;
use selection::Selection;
use table::Table;

/// What a run prints and saves.
struct Results {
    report: String,
    json: String,
    figures: Vec<Figure>,
}

pub fn run(args: Args) -> Result<()> {
    ensure!(
        args.mode.has_nodes() || args.nodes.is_none() && args.memoryless.is_empty(),
        "--mode {} runs on one node; --nodes and --memoryless are for qemu, scaling and sharing",
        args.mode.name()
    );
    ensure!(args.mode == Mode::Qemu || args.accel.is_none(), "only --mode qemu takes --accel");
    let selection = (args.mode != Mode::Footprint).then(|| Selection::new(&args)).transpose()?;
    let selects =
        args.workload.len() + args.allocator.len() + args.smp.len() > 0 || args.trace.is_some();
    ensure!(selection.is_some() || !selects, "--mode footprint takes only --json and --out");
    let dir =
        args.out.unwrap_or_else(|| workspace::target_dir().join("bench").join(args.mode.name()));
    fs::create_dir_all(&dir).with_context(|| format!("cannot make {}", dir.display()))?;
    let results = match (args.mode, selection) {
        (Mode::Icount, Some(selection)) => results(guest::count_instructions(&selection)?),
        (Mode::Qemu, Some(selection)) => results(guest::time(&selection)?),
        (Mode::Native, Some(selection)) => results(native::measure(&selection, args.json)?),
        (Mode::Scaling, Some(selection)) => results(scaling::count(&selection)?),
        (Mode::Sharing, Some(selection)) => {
            let (outcome, culprits) = sharing::count(&selection)?;
            results_with(outcome, &culprits)
        }
        (Mode::Footprint, _) | (_, None) => footprints(),
    }?;

    let saved = save(&dir, &results.report, &results.figures);
    output::print(&if args.json { results.json + "\n" } else { results.report })?;
    saved.with_context(|| format!("cannot save the report in {}", dir.display()))?;
    let charts = if results.figures.is_empty() { "" } else { " and the charts" };
    output::note(format_args!("Saved report.md{charts} in {}", dir.display()));
    Ok(())
}

fn results(outcome: Outcome) -> Result<Results> {
    results_with(outcome, &[])
}

/// The results, with `details` after the tables of their figures.
fn results_with(outcome: Outcome, details: &[Table]) -> Result<Results> {
    ensure!(
        !outcome.figures[0].rows.is_empty(),
        "none of these allocators could run these workloads"
    );
    let costs = outcome.figures.iter().filter(|figure| figure.quantity.is_cost());
    let rows: Vec<_> = costs.flat_map(|figure| &figure.rows).collect();
    let (report, json) = (report(&outcome, details)?, serde_json::to_string_pretty(&rows)?);
    Ok(Results { report, json, figures: outcome.figures })
}

fn footprints() -> Result<Results> {
    let found = footprint::measure()?;
    let json = serde_json::to_string_pretty(&found.rows())?;
    Ok(Results { report: found.table().to_string(), json, figures: Vec::new() })
}

fn report(outcome: &Outcome, details: &[Table]) -> Result<String> {
    let mut report = format!("{}\nHost: {}, {} cores.\n\n", outcome.setting, processor(), cores());
    for table in outcome.figures.iter().flat_map(|figure| table::tables(figure, cores())) {
        writeln!(report, "{table}")?;
    }
    details.iter().try_for_each(|table| writeln!(report, "{table}"))?;
    write!(report, "{}", verdict::verdicts(&outcome.figures))?;
    Ok(report)
}

fn save(dir: &Path, report: &str, figures: &[Figure]) -> io::Result<()> {
    let write = |name: &str, text: &str| output::replace(&dir.join(name), text.as_bytes());
    for chart in figures.iter().flat_map(|figure| chart::charts(figure, cores())) {
        write(&format!("{}.svg", chart.name), &chart.to_string())?;
    }
    for figure in figures.iter().filter(|figure| figure.quantity.shows_scaling()) {
        write(&format!("{}.svg", figure.quantity.name()), &Curves::new(figure).to_string())?;
    }
    write("report.md", report)
}
