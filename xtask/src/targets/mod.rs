//! `cargo xtask targets`: builds the allocator wherever it claims to build.

mod build;

use std::sync::Mutex;
use std::thread;

use anyhow::{Result, ensure};
use slub_tools::freestanding::TARGET as HOST;
use slub_tools::output;
use slub_tools::progress;

use crate::cross::{OLDEST_RUST, Rust};
use crate::host;
use build::Build;
pub use build::RECIPE;

const RISCV64: &str = "riscv64gc-unknown-none-elf";
const RISCV32_WITHOUT_ATOMICS: &str = "riscv32imc-unknown-none-elf";

const BUILDS: [Build; 12] = [
    Build::heaps(Rust::Current, "x86_64-unknown-none"),
    Build::heaps(Rust::Current, "aarch64-unknown-none"),
    Build::heaps(Rust::Current, RISCV64),
    Build::heaps(Rust::Current, "riscv32imac-unknown-none-elf"),
    Build::without_atomics(Rust::Current, RISCV32_WITHOUT_ATOMICS),
    Build::heaps(Rust::Current, "thumbv7em-none-eabi"),
    Build::without_atomics(Rust::Current, "thumbv6m-none-eabi"),
    Build::heaps(Rust::Current, "i686-unknown-linux-gnu"),
    Build::heaps(Rust::Current, "loongarch64-unknown-none"),
    Build::heaps(Rust::Oldest, HOST),
    Build::all_features(Rust::Oldest, HOST),
    Build::without_atomics(Rust::Oldest, RISCV32_WITHOUT_ATOMICS),
];

/// Which builds.
#[derive(clap::Args)]
pub struct Args {
    /// Only the builds whose line has this text, such as `riscv` or `1.85`
    filter: Option<String>,
}

pub fn run(Args { filter }: Args) -> Result<()> {
    let filter = filter.unwrap_or_default();
    let builds = Vec::from_iter(BUILDS.iter().filter(|build| title(build).contains(&filter)));
    ensure!(!builds.is_empty(), "no build has `{filter}` in its line");
    // Any download happens here, before the progress bar shows.
    let commands = builds.iter().map(|&build| Ok((build, build.command()?)));
    let queue = Mutex::new(commands.collect::<Result<Vec<_>>>()?.into_iter());

    let width = builds.iter().map(|build| title(build).len()).fold(0, usize::max);
    let bar = progress::steps(builds.len() as u64, "builds");
    let next = || queue.lock().expect("taking a build does not panic").next();
    // Most of a build is `core`, which keeps only one CPU busy.
    let work = || {
        let mut failures = 0;
        while let Some((build, command)) = next() {
            let result = build.run(command);
            failures += usize::from(result.is_err());
            report(&format!("{:width$}", title(build)), result);
            bar.inc(1);
        }
        failures
    };
    let failures: usize = thread::scope(|scope| {
        let workers = Vec::from_iter((0..host::cores()).map(|_| scope.spawn(work)));
        workers.into_iter().map(|worker| worker.join().expect("a worker does not panic")).sum()
    });
    ensure!(failures == 0, "{failures} of {} builds failed", builds.len());
    if builds.iter().any(|build| (build.rust, build.target) == (Rust::Current, RISCV64)) {
        build::check_the_search(RISCV64)?;
    }
    Ok(())
}

fn title(build: &Build) -> String {
    let rust = match build.rust {
        Rust::Current => String::new(),
        Rust::Oldest => format!(", Rust {OLDEST_RUST}"),
    };
    format!("{}{rust}{}", build.target, build.note())
}

fn report(title: &str, result: Result<()>) {
    let line = format!("{title}  {}\n", if result.is_ok() { "ok" } else { "FAILED" });
    // The exit status gives the verdict, even if nobody reads this.
    _ = progress::suspend(|| output::print(&line));
    if let Err(error) = result {
        output::note(format_args!("{error:#}\n"));
    }
}
