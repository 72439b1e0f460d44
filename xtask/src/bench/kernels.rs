//! The kernels that a guest boots: ours, and each Linux that could be built.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use lab::bench::{Effort, Plan, Sample};
use lab::job::{Job, Setup};
use slub_tools::qemu::machine::Machine;
use slub_tools::qemu::{Guest, Mebibytes};

use super::catalog::Case;
use super::contender::Contender;
use super::linux::Linux;
use crate::checkout::WithoutFramePointers;
use crate::linux::{Allocator, TIMEOUT, with_sockets};

/// What a guest needs for itself and the plan, in MiB.
const GUEST_MEMORY: u64 = 256;
/// How much memory QEMU always puts below 4 GiB, in MiB.
const LOW_MEMORY: u64 = 3072;

/// The contenders that can run, and the kernels of those that are a Linux.
pub struct Kernels {
    pub contenders: Vec<Contender>,
    linuxes: BTreeMap<Contender, Linux>,
}

impl Kernels {
    /// Leaves out, with a warning, the contenders whose Linux cannot be built.
    pub fn build(wanted: &[Contender]) -> Result<Self> {
        let mut kernels = Self { contenders: Vec::new(), linuxes: BTreeMap::new() };
        let mut failed = Vec::new();
        for &contender in wanted {
            match contender.in_linux() {
                None => {}
                Some((flavour, _)) if failed.contains(&flavour) => {
                    eprintln!("warning: measuring without {contender}, for the same reason");
                    continue;
                }
                Some((flavour, allocator)) => match Linux::build(flavour, allocator) {
                    Ok(linux) => _ = kernels.linuxes.insert(contender, linux),
                    // Linux builds with its own allocator, so the fault is in our code.
                    Err(why) if allocator != Allocator::Linux && kernels.has_linux() => {
                        return Err(why);
                    }
                    Err(why) => {
                        eprintln!("warning: measuring without {contender}: {why:#}");
                        failed.push(flavour);
                        continue;
                    }
                },
            }
            kernels.contenders.push(contender);
        }
        Ok(kernels)
    }

    fn has_linux(&self) -> bool {
        self.linuxes.keys().any(|&contender| contender != Contender::Linux7)
    }

    pub fn linux(&self, contender: Contender) -> Option<&Linux> {
        self.linuxes.get(&contender)
    }

    /// "beside Linux 6.12.1 and 7.3.1", or "without Linux".
    pub fn beside(&self) -> Result<String> {
        let mut releases = self.linuxes.values().map(Linux::release).collect::<Result<Vec<_>>>()?;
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
        let output = match self.linux(contender) {
            Some(linux) => linux.run(&guest.machine, &plan, &system),
            None => run_ours(guest, &Job::Bench(plan)),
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

/// What our kernel prints for `job`.
pub fn run_ours(guest: &Guest, job: &Job<'_>) -> Result<String> {
    let mut output = Vec::new();
    guest.run(&WithoutFramePointers, job, &mut output)?;
    Ok(String::from_utf8(output)?)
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
