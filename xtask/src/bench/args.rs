//! The flags of `cargo xtask bench`.

use std::path::PathBuf;

use anyhow::Context;
use bench_report::Contender;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use slub_tools::qemu::machine::Accel;

use super::mode::Mode;

/// What to measure. An operation is one allocation and its free.
#[derive(clap::Args)]
pub struct Args {
    /// What to measure
    #[arg(long, value_enum, default_value = "icount")]
    pub mode: Mode,
    /// Only these workloads. `fill-drain`, `trace` and `system` name families, and `fill-drain-N` takes any size
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    pub workload: Vec<String>,
    /// Only these allocators
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = contender())]
    pub allocator: Vec<Contender>,
    /// Numbers of CPUs or threads, up to 64 (also spelt -smp)
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = value_parser!(u8).range(1..=64))]
    pub smp: Vec<u8>,
    /// NUMA nodes, over which CPUs and memory are split evenly [default: 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=64))]
    pub nodes: Option<u8>,
    /// Nodes that have CPUs but no memory
    #[arg(long, value_name = "NODE,...", value_delimiter = ',')]
    pub memoryless: Vec<usize>,
    /// How QEMU runs guest code, where time is measured in it [default: tcg]
    #[arg(long, value_parser = accel())]
    pub accel: Option<Accel>,
    /// Replay this kmem trace in place of the usual workloads
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,
    /// How many processes or boots each allocator gets, where time is measured. An interval takes 6 [default: 9, or 6 in QEMU]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1000))]
    pub passes: Option<u16>,
    /// Where to save the tables and charts [default: target/bench/MODE]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Print only the cost per operation, as an array of JSON rows
    #[arg(long)]
    pub json: bool,
}

fn accel() -> impl TypedValueParser<Value = Accel> {
    PossibleValuesParser::new(["tcg", "kvm"])
        .map(|name| if name == "kvm" { Accel::Kvm } else { Accel::Tcg })
}

fn contender() -> impl TypedValueParser<Value = Contender> {
    let named = |name: String| Contender::ALL.iter().copied().find(|c| c.name() == name);
    PossibleValuesParser::new(Contender::ALL.iter().map(|contender| contender.name()))
        .try_map(move |name| named(name).context("no such allocator"))
}
