//! The mode that measures what a small machine pays for its global allocator: code, data, stack and
//! the least memory. `bench/footprint` is built for each allocator, and once with none to subtract.

use std::fs;
use std::io::Write;
use std::iter::once;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use bench_report::Table;
use object::{Object, ObjectSection, SectionKind};
use serde_json::{Value, json};
use slub_tools::freestanding::Recipe;
use slub_tools::progress;

use crate::workspace;

/// Each allocator's name, and the features that choose it.
pub const SUBJECTS: [(&str, &str); 3] = [
    ("slub", "freestanding,slub"),
    ("slub-tiny", "freestanding,slub-tiny"),
    ("talc", "freestanding,talc"),
];
const BASELINE: &str = "freestanding";
const PROFILES: [&str; 3] = ["footprint-size", "footprint-release", "footprint-debug"];

/// Each figure's name in JSON, and in the table.
const FIGURES: [(&str, &str); 6] = [
    ("code", "code, built for size"),
    ("constants", "read-only data"),
    ("static-data", "static data"),
    ("stack-release", "deepest stack, release"),
    ("stack-debug", "deepest stack, debug build"),
    ("smallest-region", "smallest region that serves 16, 100 and 600 bytes"),
];

/// The regions in which the stack is measured, in KiB. The small ones fail at each step of starting.
const REGIONS: [usize; 14] = [4, 8, 12, 16, 20, 24, 32, 40, 48, 56, 64, 256, 1 << 10, 16 << 10];

/// For each of [`SUBJECTS`], each of [`FIGURES`] in bytes.
pub struct Footprints(Vec<[usize; FIGURES.len()]>);

pub fn recipe(profile: &'static str, features: &'static str) -> Recipe {
    Recipe { package: "footprint", profile, features }
}

pub fn measure() -> Result<Footprints> {
    let bar = progress::steps((1 + SUBJECTS.len() * PROFILES.len()) as u64, "programs built");
    let build = |profile, features| build(recipe(profile, features)).inspect(|_| bar.inc(1));
    let baseline = sections(&build(PROFILES[0], BASELINE)?)?;
    let measure = |&(_, features): &(&str, &'static str)| {
        let small = build(PROFILES[0], features)?;
        let (sizes, region) = (sections(&small)?, smallest_region(&small)?);
        let [code, constants, data] = [0, 1, 2].map(|at| sizes[at].saturating_sub(baseline[at]));
        let release = deepest_stack(&build(PROFILES[1], features)?)?;
        Ok([code, constants, data, release, deepest_stack(&build(PROFILES[2], features)?)?, region])
    };
    SUBJECTS.iter().map(measure).collect::<Result<_>>().map(Footprints)
}

fn build(recipe: Recipe) -> Result<PathBuf> {
    let mut cargo = recipe.command_without_frame_pointers(workspace::cargo(), "build");
    let status = cargo.arg("--quiet").status().context("cannot run Cargo")?;
    ensure!(status.success(), "cannot build bench/footprint with {}", recipe.features);
    Ok(recipe.image(&workspace::target_dir()))
}

/// The bytes of a program's code, of its constants, and of its static data.
fn sections(program: &Path) -> Result<[usize; 3]> {
    let (bytes, mut sizes) = (fs::read(program)?, [0; 3]);
    for section in object::File::parse(&*bytes)?.sections() {
        let index = match section.kind() {
            SectionKind::Text => 0,
            _ if section.name()?.starts_with(".rodata") => 1,
            _ if [".data", ".bss"].contains(&section.name()?) => 2,
            _ => continue,
        };
        sizes[index] += usize::try_from(section.size())?;
    }
    Ok(sizes)
}

fn smallest_region(program: &Path) -> Result<usize> {
    for bytes in (512..=1 << 20).step_by(512) {
        if run(program, bytes)?.0 {
            return Ok(bytes);
        }
    }
    anyhow::bail!("no region of up to 1 MiB served three small blocks")
}

fn deepest_stack(program: &Path) -> Result<usize> {
    REGIONS.iter().try_fold(0, |deepest, kib| Ok(run(program, kib << 10)?.1.max(deepest)))
}

/// Whether a region of `bytes` serves the three blocks, and the deepest stack of any call.
fn run(program: &Path, bytes: usize) -> Result<(bool, usize)> {
    let mut child = Command::new(program).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    child.stdin.take().context("no pipe")?.write_all(&bytes.to_ne_bytes())?;
    let output = child.wait_with_output()?;
    let (&[served, deepest], []) = output.stdout.as_chunks() else {
        anyhow::bail!("with a region of {bytes} bytes, the program ended with {}", output.status);
    };
    Ok((usize::from_ne_bytes(served) != 0, usize::from_ne_bytes(deepest)))
}

impl Footprints {
    pub fn table(&self) -> Table {
        let caption = "The global allocator on one x86-64 CPU, built as for bare metal".into();
        let mut table = Table::new(caption, once("bytes").chain(SUBJECTS.map(|(name, _)| name)));
        for (index, (_, title)) in FIGURES.into_iter().enumerate() {
            let cells = self.0.iter().map(|figures| figures[index].to_string());
            table.push(once(title.to_owned()).chain(cells));
        }
        table
    }

    /// Rows with the keys that the other modes give.
    pub fn rows(&self) -> Vec<Value> {
        let of_subject =
            |((allocator, _), figures): ((&'static str, _), &[usize; FIGURES.len()])| {
                FIGURES.into_iter().zip(*figures).map(move |((workload, _), bytes)| {
                    json!({
                        "workload": workload, "allocator": allocator, "cpus": 1, "unit": "bytes",
                        "median": bytes, "min": bytes, "max": bytes,
                    })
                })
            };
        SUBJECTS.into_iter().zip(&self.0).flat_map(of_subject).collect()
    }
}
