//! Runs a plan on real Linux: `linux/bench` as a module, loaded by an `init` that then runs
//! the whole-system loads.

use std::fs;
use std::io::Cursor;

use anyhow::{Result, ensure};
use lab::bench::{Action, Plan, Step, Workload};
use slub_tools::qemu::machine::Machine;

use super::catalog::Case;
use crate::linux::{Allocator, Boot, Flavour, Kernel, boot};

/// The lean kernel, and the benchmark built for it.
pub struct Linux {
    kernel: Kernel,
    module: Vec<u8>,
    init: Vec<u8>,
}

impl Linux {
    pub fn build(allocator: Allocator) -> Result<Self> {
        let kernel = Kernel::build(Flavour::Lean, allocator, &[])?;
        let built = kernel.build_folder("bench", &["init"])?;
        let read = |name| fs::read(built.join(name));
        Ok(Self { kernel, module: read("bench.ko")?, init: read("init")? })
    }

    pub fn release(&self) -> Result<String> {
        self.kernel.release()
    }

    /// Boots, and returns the samples of the plan's workloads, and then of the `system` loads.
    pub fn run(&self, machine: &Machine, plan: &Plan, system: &[&Case]) -> Result<String> {
        let Boot { status, output, crash_note } =
            boot(&self.kernel, machine, &self.initrd(plan, system)?)?;
        ensure!(status.success(), "QEMU failed ({status})");
        ensure!(crash_note.is_empty(), "Linux stopped{crash_note}");
        Ok(output)
    }

    fn initrd(&self, plan: &Plan, system: &[&Case]) -> Result<Vec<u8>> {
        const EXECUTABLE_FILE: u32 = 0o100_755;
        let names = String::from_iter(system.iter().flat_map(|case| [" ", &case.name]));
        let system =
            format!("{} {}{names}", plan.effort.samples, plan.workloads.len()).into_bytes();
        let plan: Vec<u8> = encode(plan).into_iter().flat_map(u32::to_le_bytes).collect();
        let files = [
            ("init", &self.init),
            ("bench.ko", &self.module),
            ("plan", &plan),
            ("system", &system),
        ];
        let entry = |(name, bytes)| {
            (cpio::NewcBuilder::new(name).mode(EXECUTABLE_FILE), Cursor::new(bytes))
        };
        Ok(cpio::write_cpio(files.into_iter().map(entry), Vec::new())?)
    }
}

/// The plan as `linux/bench/measure.c` reads it.
fn encode(plan: &Plan) -> Vec<u32> {
    let mut words = vec![plan.effort.samples, plan.effort.ticks, plan.workloads.len() as u32];
    for workload in &plan.workloads {
        let (caches, (kind, own)) = (workload.cache_sizes(), kind_and_words(workload));
        words.extend([kind, caches.len() as u32]);
        words.extend(caches.iter().map(|size| size.get()));
        words.push(own.len() as u32);
        words.extend(own);
    }
    words
}

fn kind_and_words(workload: &Workload) -> (u32, Vec<u32>) {
    match *workload {
        // Linux's pair is two calls as it is.
        Workload::Pair | Workload::PairCall => (0, Vec::new()),
        Workload::KmallocPair => (1, Vec::new()),
        Workload::Bulk => (2, Vec::new()),
        Workload::FillDrain { size, live } => (3, vec![size.get(), live]),
        Workload::ProducerConsumer => (4, Vec::new()),
        Workload::Larson { live } => (5, vec![live]),
        Workload::Replay(ref program) => {
            let mut words = vec![program.objects() as u32, 0];
            for lane in program.lanes() {
                words.push(words[words.len() - 1] + lane.len() as u32);
            }
            words.extend(program.lanes().iter().flatten().flat_map(step_words));
            (6, words)
        }
    }
}

fn step_words(&Step { action, object }: &Step) -> [u32; 3] {
    match action {
        Action::Kmalloc(size) => [0, size.get(), object],
        Action::Kfree(size) => [1, size.get(), object],
        Action::Alloc(cache) => [2, cache, object],
        Action::Free(cache) => [3, cache, object],
    }
}
