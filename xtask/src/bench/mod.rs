//! `cargo xtask bench`: our allocator beside Linux's, and beside the best of its peers.

mod args;
mod catalog;
mod chart;
mod figure;
mod guest;
mod linux;
mod mode;
mod native;
mod progress;
mod scaling;
mod selection;
mod table;
mod targets;

use std::fmt::Write as _;
use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::host::{cores, processor};
use crate::workspace;
pub use args::Args;
use figure::{Figure, Outcome};
use mode::Mode;
use selection::Selection;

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
