//! The workloads by name, and which of them a run takes.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use bench_report::WHOLE_SYSTEM;
use lab::bench::{Program, Size, Workload};
use lab::printable;
use lab::trace::Trace;
use slub_tools::input::Input;
use slub_tools::trace;

use super::mode::Mode;
use crate::workspace;

/// Ends the name of a workload that keeps ten times its usual objects live.
const TEN_TIMES: &str = "-x10";

const FILL_DRAIN_OBJECTS: u32 = 10_000;
const FILL_DRAIN_LARGEST: u32 = 16 << 10;
const LARSON_OBJECTS: u32 = 1000;
/// The most objects in all the copies of a trace, so that Linux can read its plan as one file.
const MOST_REPLAYED: usize = 50_000_000;

/// Every workload that runs unasked, and the modes that leave it out.
const USUAL: [(&str, &[Mode]); 23] = {
    // 64 CPUs would keep gigabytes live, and calls cost no lock.
    const UNSCALED: &[Mode] = &[Mode::Scaling, Mode::Sharing];
    // With more objects, time grows with the host's cache misses, whatever the allocator.
    const COUNTED: &[Mode] = &[Mode::Qemu, Mode::Native, Mode::Scaling, Mode::Sharing];
    // No allocator has RCU on host threads, and without it this is one more `fill-drain`.
    const WITH_RCU: &[Mode] = &[Mode::Native];
    [
        ("pair", &[]),
        ("pair-call", UNSCALED),
        ("kmalloc-pair", &[]),
        ("bulk-16", &[]),
        ("fill-drain-8", &[]),
        ("fill-drain-64", &[]),
        ("fill-drain-512", &[]),
        ("fill-drain-4096", UNSCALED),
        ("fill-drain-8192", UNSCALED),
        ("fill-drain-16384", UNSCALED),
        ("producer-consumer", &[]),
        ("completion", &[]),
        ("rcu-churn", WITH_RCU),
        ("larson", &[]),
        ("trace-forks", &[]),
        ("trace-web", &[]),
        ("trace-files", &[]),
        ("fill-drain-64-x10", COUNTED),
        ("fill-drain-512-x10", COUNTED),
        ("larson-x10", COUNTED),
        ("system-forks", COUNTED),
        ("system-messages", COUNTED),
        ("system-files", COUNTED),
    ]
};

enum Source {
    Ready(Workload),
    /// It becomes a workload once the number of CPUs is known.
    Recorded(Trace<'static>),
    WholeSystem,
}

fn read_trace(path: &Path) -> Result<Trace<'static>> {
    trace::read(Input::open(path, trace::LIMITS)?)
}

/// A workload and its name.
pub struct Case {
    pub name: String,
    source: Source,
}

impl Case {
    /// # Panics
    /// If it is a whole-system load, which no plan holds.
    pub fn workload(&self, cpus: usize) -> Workload {
        match &self.source {
            Source::Ready(workload) => workload.clone(),
            Source::Recorded(trace) => Workload::Replay(Program::new(trace, cpus)),
            Source::WholeSystem => panic!("{} is not a workload of a plan", self.name),
        }
    }

    /// Memory in which any allocator can run it, in MiB.
    pub fn memory(&self, cpus: usize) -> usize {
        let bytes = match &self.source {
            // The `slab` baseline fits only three objects of 8 KiB where four would go.
            &Source::Ready(Workload::FillDrain { size, live }) => {
                cpus * live as usize * (size.get().next_power_of_two() as usize * 4 / 3 + 32)
            }
            Source::Ready(_) | Source::WholeSystem => cpus * (16 << 20),
            // CPUs that run side by side may do all their allocations before any free.
            Source::Recorded(trace) => {
                let copy: usize = trace.objects.iter().map(|o| 2 * o.size as usize + 64).sum();
                copy * Program::copies(trace, cpus)
            }
        };
        (bytes >> 20) + 64
    }

    /// The objects that `cpus` CPUs allocate from all their copies of its trace, if it has one.
    pub fn replayed_objects(&self, cpus: usize) -> usize {
        let Source::Recorded(trace) = &self.source else { return 0 };
        trace.objects.len() * Program::copies(trace, cpus)
    }

    /// Refuses a trace of which `cpus` CPUs would need too many copies.
    pub fn check(&self, cpus: usize) -> Result<()> {
        let objects = self.replayed_objects(cpus);
        ensure!(
            objects <= MOST_REPLAYED,
            "the copies of the trace that keep {cpus} CPUs busy have {objects} allocations, and the \
             limit is {MOST_REPLAYED}; use a shorter trace, or fewer CPUs with -smp"
        );
        Ok(())
    }

    /// Whether it replays a trace.
    pub fn is_recorded(&self) -> bool {
        matches!(self.source, Source::Recorded(_))
    }

    pub fn is_whole_system(&self) -> bool {
        matches!(self.source, Source::WholeSystem)
    }

    /// Whether it frees in no order, among thousands of live objects.
    pub fn leaves_many_holes(&self, cpus: usize) -> bool {
        match &self.source {
            &Source::Ready(Workload::Larson { live }) => live > LARSON_OBJECTS,
            Source::Ready(_) | Source::WholeSystem => false,
            Source::Recorded(_) => self.replayed_objects(cpus) > 20_000,
        }
    }

    fn named(name: &str) -> Result<Self> {
        let (stem, times) = name.strip_suffix(TEN_TIMES).map_or((name, 1), |stem| (stem, 10));
        let source = match name {
            "pair" => Source::Ready(Workload::Pair),
            "pair-call" => Source::Ready(Workload::PairCall),
            "kmalloc-pair" => Source::Ready(Workload::KmallocPair),
            "bulk-16" => Source::Ready(Workload::Bulk),
            "producer-consumer" => Source::Ready(Workload::ProducerConsumer),
            "completion" => Source::Ready(Workload::Completion),
            "rcu-churn" => Source::Ready(Workload::RcuChurn),
            "system-forks" | "system-messages" | "system-files" => Source::WholeSystem,
            "trace-forks" | "trace-web" | "trace-files" => {
                let file = format!("docs/traces/{}.trace.gz", &name["trace-".len()..]);
                Source::Recorded(read_trace(&workspace::root().join(file))?)
            }
            _ if stem == "larson" => {
                Source::Ready(Workload::Larson { live: LARSON_OBJECTS * times })
            }
            _ if let Some(size) = stem.strip_prefix("fill-drain-") => {
                let size = size.parse().ok().filter(|size: &Size| size.get() <= FILL_DRAIN_LARGEST);
                let size = size.with_context(|| {
                    format!("fill-drain-N takes a size from 1 to {FILL_DRAIN_LARGEST} bytes")
                })?;
                Source::Ready(Workload::FillDrain { size, live: FILL_DRAIN_OBJECTS * times })
            }
            _ => bail!(
                "no workload is called \"{}\"; they are {}",
                printable(name),
                USUAL.map(|(name, _)| name).join(", ")
            ),
        };
        Ok(Self { name: name.to_owned(), source })
    }

    /// The user's own recording.
    fn recorded(path: &Path) -> Result<Self> {
        let trace = read_trace(path)?;
        ensure!(!trace.objects.is_empty(), "{} has no allocation to measure", path.display());
        Ok(Self { name: "trace".into(), source: Source::Recorded(trace) })
    }
}

/// The workloads that `wanted` names and `trace`, or without either, those usual in `mode`.
pub fn select(mode: Mode, wanted: &[String], trace: Option<&Path>) -> Result<Vec<Case>> {
    let usual =
        USUAL.iter().filter(|(_, left_out)| !left_out.contains(&mode)).map(|(name, _)| *name);
    let mut names = Vec::new();
    if wanted.is_empty() && trace.is_none() {
        names.extend(usual.clone());
    }
    for name in wanted {
        let is_whole_system = name == "system" || name.starts_with(WHOLE_SYSTEM);
        ensure!(
            !is_whole_system || mode == Mode::Icount,
            "only --mode icount runs {}",
            printable(name)
        );
        match name.as_str() {
            family @ ("fill-drain" | "trace" | "system") => {
                names.extend(usual.clone().filter(|name| name.starts_with(family)));
            }
            name => names.push(name),
        }
    }
    let first = names.iter().enumerate().filter(|&(index, name)| !names[..index].contains(name));
    first.map(|(_, name)| Case::named(name)).chain(trace.map(Case::recorded)).collect()
}
