//! The machine that QEMU is to be.

use std::ffi::OsString;
use std::process::Command;

use anyhow::{Result, ensure};

use super::apic::Apic;
use super::spelling::{Mebibytes, Smp};

/// The kernel's image and boot allocations, with room for a first thread.
const LEAST_MEMORY: u64 = 16;
/// The kernel keeps the first node's first mebibytes for itself.
const LEAST_PER_NODE: u64 = 4;

/// How QEMU runs guest code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Accel {
    /// Emulation, with a host thread for each CPU
    #[default]
    Tcg,
    /// The host's own CPUs
    Kvm,
    /// Emulation on one thread, where the time-stamp counter counts instructions
    Icount,
    /// Emulation on one thread, which suits a guest whose CPUs spin while they wait
    #[value(skip)]
    SingleThread,
}

/// CPUs, memory and nodes.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Machine")]
pub struct Machine {
    /// 1 to 64 CPUs, as QEMU spells it: `-smp 8`, `-smp 6,sockets=2,cores=3` [default: 4]
    #[arg(long, value_name = "CPUS")]
    pub smp: Option<Smp>,
    /// Memory, as QEMU spells it: `-m 64M`, `-m 16G` [default: 256M, or 128M a node if more]
    #[arg(short, long, value_name = "SIZE")]
    pub memory: Option<Mebibytes>,
    /// NUMA nodes, over which CPUs and memory are split evenly [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
    pub nodes: Option<u8>,
    /// Nodes that have CPUs but no memory
    #[arg(long, value_name = "NODE,...", value_delimiter = ',')]
    pub memoryless: Vec<usize>,
    /// How QEMU runs guest code
    #[arg(long, value_enum, default_value_t)]
    pub accel: Accel,
    /// Passed to QEMU as they are
    #[arg(last = true, value_name = "QEMU_ARGUMENT")]
    pub raw: Vec<OsString>,
}

impl Machine {
    /// Its CPUs.
    pub fn smp(&self) -> Smp {
        self.smp.clone().unwrap_or_else(|| 4.into())
    }

    fn nodes(&self) -> usize {
        self.nodes.map_or(1, usize::from)
    }

    /// All of its memory.
    pub fn memory(&self) -> Mebibytes {
        self.memory.unwrap_or(Mebibytes(128 * self.nodes().max(2) as u64))
    }

    fn nodes_with_memory(&self) -> Vec<usize> {
        (0..self.nodes()).filter(|node| !self.memoryless.contains(node)).collect()
    }

    fn cpus_of(&self, node: usize) -> std::ops::Range<usize> {
        let first_of = |node| node * self.smp().cpus() / self.nodes();
        first_of(node)..first_of(node + 1)
    }

    /// Refuses a machine that cannot be built, or that has no room for the kernel and `initrd`.
    pub fn check(&self, initrd: &[u8]) -> Result<()> {
        for &node in &self.memoryless {
            let nodes = self.nodes();
            ensure!(node < nodes, "there is no node {node} with --nodes {nodes}");
            ensure!(
                !self.cpus_of(node).is_empty(),
                "node {node} would have neither CPUs nor memory"
            );
        }
        let nodes = self.nodes_with_memory().len() as u64;
        ensure!(nodes > 0, "--memoryless leaves no node with memory");
        let least = LEAST_MEMORY.max(LEAST_PER_NODE * nodes) + (initrd.len() as u64 >> 20);
        let (memory, least) = (self.memory(), Mebibytes(least));
        ensure!(memory >= least, "too little memory: -m {memory}, where booting takes {least}");
        Ok(())
    }

    /// Describes it to `qemu`, but for the raw arguments, which should come last.
    pub fn describe(&self, qemu: &mut Command) {
        self.describe_with(Apic::default(), qemu);
    }

    pub(super) fn describe_with(&self, apic: Apic, qemu: &mut Command) {
        qemu.args(match self.accel {
            Accel::Tcg => &["-accel", "tcg,thread=multi"][..],
            Accel::SingleThread => &["-accel", "tcg,thread=single"],
            Accel::Kvm => &["-accel", "kvm"],
            Accel::Icount => &["-accel", "tcg,thread=single", "-icount", "shift=0"],
        });
        let model = if self.accel == Accel::Kvm { "host" } else { "qemu64,+cx16" };
        qemu.args(["-cpu", &format!("{model}{}", apic.cpu_features())]);
        qemu.args(["-smp", &self.smp().to_string(), "-m", &self.memory().to_string()]);
        if self.nodes() > 1 {
            (0..self.nodes()).for_each(|node| self.describe_node(node, qemu));
        }
    }

    fn describe_node(&self, node: usize, qemu: &mut Command) {
        let mut numa = format!("node,nodeid={node}");
        let cpus = self.cpus_of(node);
        if !cpus.is_empty() {
            numa += &format!(",cpus={}-{}", cpus.start, cpus.end - 1);
        }
        let sharers = self.nodes_with_memory();
        if let Some(place) = sharers.iter().position(|&sharer| sharer == node) {
            let start_of = |place| place as u64 * self.memory().0 / sharers.len() as u64;
            let size = Mebibytes(start_of(place + 1) - start_of(place));
            qemu.args(["-object", &format!("memory-backend-ram,id=ram{node},size={size}")]);
            numa += &format!(",memdev=ram{node}");
        }
        qemu.args(["-numa", &numa]);
    }
}
