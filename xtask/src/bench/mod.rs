//! `cargo xtask bench`: builds what is measured, runs it, and gives the samples to `bench/report`.

mod args;
mod catalog;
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
mod scaling;
mod selection;
mod sharing;

use std::fs;
use std::io;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bench_report::{Chart, Report};
use slub_tools::output;

use crate::host::{cores, processor};
use crate::workspace;
pub use args::Args;
use mode::Mode;
use selection::Selection;

/// What a run prints and saves.
struct Results {
    markdown: String,
    json: String,
    charts: Vec<Chart>,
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
        (Mode::Sharing, Some(selection)) => results(sharing::count(&selection)?),
        (Mode::Footprint, _) | (_, None) => footprints(),
    }?;

    let saved = save(&dir, &results);
    output::print(&if args.json { results.json + "\n" } else { results.markdown })?;
    saved.with_context(|| format!("cannot save the report in {}", dir.display()))?;
    let charts = if results.charts.is_empty() { "" } else { " and the charts" };
    output::note(format_args!("Saved report.md{charts} in {}", dir.display()));
    Ok(())
}

fn results(report: Report) -> Result<Results> {
    let costs = report.costs();
    ensure!(!costs.is_empty(), "none of these allocators could run these workloads");
    Ok(Results {
        markdown: report.markdown(&processor(), cores()),
        json: serde_json::to_string_pretty(&costs)?,
        charts: report.charts(cores())?,
    })
}

fn footprints() -> Result<Results> {
    let found = footprint::measure()?;
    let json = serde_json::to_string_pretty(&found.rows())?;
    Ok(Results { markdown: found.table().to_string(), json, charts: Vec::new() })
}

fn save(dir: &Path, results: &Results) -> io::Result<()> {
    for Chart { name, svg } in &results.charts {
        output::replace(&dir.join(format!("{name}.svg")), svg.as_bytes())?;
    }
    output::replace(&dir.join("report.md"), results.markdown.as_bytes())
}
