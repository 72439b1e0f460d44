//! The kernels that a guest boots: ours, and each Linux that could be built.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use lab::bench::{Effort, Plan, Sample};
use lab::job::{Job, Setup};
use slub_tools::qemu::machine::Machine;
use slub_tools::qemu::{Guest, Mebibytes};

use super::catalog::Case;
use super::contender::Contender;
use super::linux::Linux;
use super::our_kernel::OurKernel;
use crate::linux::{Flavour, TIMEOUT, with_sockets};

/// What a guest needs for itself and the plan, in MiB.
const GUEST_MEMORY: u64 = 256;
/// How much memory QEMU always puts below 4 GiB, in MiB.
const LOW_MEMORY: u64 = 3072;

/// What a contender runs in.
pub enum Kernel {
    Ours(Arc<OurKernel>),
    Linux(Linux),
}

/// The kernel of each contender that can run.
pub struct Kernels(BTreeMap<Contender, Kernel>);

impl Kernels {
    /// Leaves out, with a warning, the contenders whose Linux cannot be built.
    pub fn build(wanted: &[Contender]) -> Result<Self> {
        let (mut kernels, mut ours, mut failed) = (BTreeMap::new(), None, Vec::new());
        for &contender in wanted {
            let Some((flavour, allocator)) = contender.in_linux() else {
                let built = ours.take().map_or_else(|| OurKernel::build().map(Arc::new), Ok)?;
                kernels.insert(contender, Kernel::Ours(ours.insert(built).clone()));
                continue;
            };
            if failed.contains(&flavour) {
                eprintln!("warning: measuring without {contender}, for the same reason");
                continue;
            }
            match Linux::build(flavour, allocator) {
                Ok(linux) => _ = kernels.insert(contender, Kernel::Linux(linux)),
                // The same Linux builds with its own allocator, so the fault is in our code.
                Err(why) if flavour == Flavour::Lean && kernels.contains_key(&Contender::Linux) => {
                    return Err(why);
                }
                Err(why) => {
                    eprintln!("warning: measuring without {contender}: {why:#}");
                    failed.push(flavour);
                }
            }
        }
        Ok(Self(kernels))
    }

    pub fn contenders(&self) -> Vec<Contender> {
        self.0.keys().copied().collect()
    }

    /// # Panics
    /// If `contender` is not one of [`contenders`](Self::contenders).
    pub fn of(&self, contender: Contender) -> &Kernel {
        &self.0[&contender]
    }

    /// "beside Linux 6.12.1 and 7.3.1", or "without Linux".
    pub fn beside(&self) -> Result<String> {
        let release = |kernel: &Kernel| match kernel {
            Kernel::Linux(linux) => Some(linux.release()),
            Kernel::Ours(_) => None,
        };
        let mut releases = self.0.values().filter_map(release).collect::<Result<Vec<_>>>()?;
        releases.sort();
        releases.dedup();
        Ok(match &releases[..] {
            [] => "without Linux".into(),
            releases => format!("beside Linux {}", releases.join(" and ")),
        })
    }

    /// Boots `guest` once, and returns what it printed while `contender` ran `cases`.
    pub fn run(
        &self,
        contender: Contender,
        guest: &Guest,
        cases: &[&Case],
        effort: Effort,
    ) -> Result<String> {
        let (system, planned): (Vec<&Case>, _) =
            cases.iter().partition(|case| case.is_whole_system());
        let cpus = guest.machine.smp().cpus();
        let workloads = planned.iter().map(|case| case.workload(cpus)).collect();
        let plan = Plan { contender: contender.in_lab(), effort, workloads };
        let output = match self.of(contender) {
            Kernel::Linux(linux) => linux.run(&guest.machine, &plan, &system),
            Kernel::Ours(ours) => ours.run(guest, &Job::Bench(plan)),
        };
        output.with_context(|| format!("cannot measure {contender}"))
    }
}

/// Our kernel on `machine`, with the memory in which any allocator can run `cases`. Linux gets the
/// same machine.
pub fn guest(machine: &Machine, cases: &[Case]) -> Result<Guest> {
    let cpus = machine.smp().cpus();
    let arena = cases.iter().map(|case| case.memory(cpus)).max().unwrap_or(0) as u64;
    let nodes = (0..machine.nodes.map_or(1, usize::from))
        .filter(|node| !machine.memoryless.contains(node))
        .count();
    let memory = Some(Mebibytes(memory(arena, nodes as u64)));
    Ok(Guest {
        machine: Machine { memory, ..with_sockets(machine)? },
        setup: Setup { spare_bytes: arena << 20 },
        timeout: Some(TIMEOUT),
        ..Guest::default()
    })
}

/// The MiB of a machine in each of whose `nodes` an `arena` of so many MiB fits in one piece.
fn memory(arena: u64, nodes: u64) -> u64 {
    let node = arena + GUEST_MEMORY;
    if nodes * node < LOW_MEMORY {
        nodes * node
    } else {
        // The hole under 4 GiB cuts one node in two, and the arena must fit on one side of it.
        nodes * (node + node.min(LOW_MEMORY))
    }
}

/// Reads lines of `WORKLOAD OPERATIONS TICKS`, and makes sure that none is missing.
pub fn samples(output: &str, workloads: usize, effort: Effort) -> Result<Vec<(usize, Sample)>> {
    let sample = |line: &str| {
        let numbers: Vec<u64> = line.split(' ').map(str::parse).collect::<Result<_, _>>().ok()?;
        let [index, operations, ticks] = numbers[..].try_into().ok()?;
        Some((index as usize, Sample { operations, ticks }))
    };
    let samples: Vec<_> = output.lines().filter_map(sample).collect();
    let due = (0..workloads).flat_map(|index| vec![index; effort.samples as usize]);
    ensure!(
        samples.iter().map(|(index, _)| *index).eq(due),
        "the guest stopped before its last sample"
    );
    Ok(samples)
}
