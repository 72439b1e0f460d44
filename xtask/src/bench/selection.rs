//! What a run measures, and in what order.

use anyhow::{Result, ensure};
use lab::bench::Contender;

use super::args::Args;
use super::catalog::{self, Case};
use super::mode::Mode;

/// What a run measures: every workload, on every allocator, at every number of CPUs.
pub struct Selection {
    pub cases: Vec<Case>,
    pub contenders: Vec<Contender>,
    pub cpu_counts: Vec<usize>,
    pub passes: usize,
    /// Whether the user named both allocators and workloads.
    pub is_explicit: bool,
    /// Whether the workloads are the mode's own, as the user named none.
    pub is_usual: bool,
}

impl Selection {
    pub fn new(args: &Args) -> Result<Self> {
        let mode = args.mode;
        let mut contenders = Contender::ALL.to_vec();
        contenders.retain(|&contender| mode.has(contender));
        for wanted in &args.allocator {
            let known = contenders.iter().map(|c| c.name()).collect::<Vec<_>>().join(", ");
            ensure!(
                mode.has(*wanted),
                "--mode {} cannot measure {wanted}; it has {known}",
                mode.name()
            );
        }
        let by_default = |c: &Contender| args.allocator.is_empty() && !c.is_hardened();
        contenders.retain(|c| by_default(c) || args.allocator.contains(c));

        let mut cpu_counts: Vec<_> = args.smp.iter().copied().map(usize::from).collect();
        if cpu_counts.is_empty() {
            cpu_counts = mode.cpu_counts().to_vec();
        }
        cpu_counts.sort_unstable();
        cpu_counts.dedup();
        ensure!(
            mode != Mode::Icount || cpu_counts == [1],
            "QEMU counts the instructions of all CPUs together, so --mode icount runs on one; \
             for more, use --mode qemu or --mode scaling"
        );

        let cases = catalog::select(mode, &args.workload, args.trace.as_deref())?;
        let is_usual = args.workload.is_empty() && args.trace.is_none();
        let is_explicit = !args.allocator.is_empty() && !is_usual;
        Ok(Self {
            cases,
            contenders,
            cpu_counts,
            passes: args.passes.into(),
            is_explicit,
            is_usual,
        })
    }

    /// `slob` walks a long list for minutes, so it gets such a workload only if asked.
    pub fn includes(&self, contender: Contender, case: &Case) -> bool {
        self.is_explicit || contender != Contender::Slob || !case.leaves_many_holes()
    }
}

/// The order of one pass. Each starts with another allocator, so that none always runs first.
pub fn in_turn(contenders: &[Contender], pass: usize) -> impl Iterator<Item = Contender> {
    contenders.iter().copied().cycle().skip(pass).take(contenders.len())
}
