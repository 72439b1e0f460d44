//! The machine's topology, from ACPI: the CPUs (MADT), the node of each CPU and memory range
//! (SRAT), and the distances between nodes (SLIT).

mod entries;
mod madt;
mod numa;
mod tables;

use core::fmt;
use core::ops::Range;

use acpi::AcpiError;
use arrayvec::ArrayVec;
use spin::Once;

use self::numa::Numa;
use self::tables::Tables;
use crate::Cpu;
use crate::apic::Mode;

/// A NUMA node. They count from zero, in the order of the firmware's proximity domains.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Node(u8);

impl Node {
    /// The most nodes that a machine may have.
    pub const LIMIT: usize = 64;

    /// The node with this number, which must be below [`LIMIT`](Self::LIMIT).
    pub const fn new(index: usize) -> Self {
        assert!(index < Self::LIMIT, "node number past Node::LIMIT");
        Self(index as u8)
    }

    /// The node's number.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// Why a machine cannot be used.
#[derive(Debug)]
pub enum TopologyError {
    /// A table is missing or damaged.
    Acpi(AcpiError),
    /// It has more of something than there is room for.
    TooMany(&'static str, usize),
    /// It has no ACPI timer to set the clock by.
    NoTimer,
}

impl fmt::Display for TopologyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Acpi(error) => write!(f, "cannot read the machine's ACPI tables: {error:?}"),
            Self::TooMany(what, limit) => write!(f, "the machine has more than {limit} {what}"),
            Self::NoTimer => write!(f, "the machine has no ACPI timer"),
        }
    }
}

impl core::error::Error for TopologyError {}

impl From<AcpiError> for TopologyError {
    fn from(error: AcpiError) -> Self {
        Self::Acpi(error)
    }
}

struct Processor {
    apic_id: u32,
    node: Node,
}

/// The CPUs and nodes of a machine.
pub struct Topology {
    processors: ArrayVec<Processor, { Cpu::LIMIT }>,
    numa: Numa,
    acpi_timer_port: u16,
}

static TOPOLOGY: Once<Topology> = Once::new();

/// This machine, as given to [`init`](crate::init).
#[inline]
pub fn topology() -> &'static Topology {
    TOPOLOGY.get().expect("smp::init comes first")
}

pub(crate) fn publish(topology: Topology) {
    TOPOLOGY.call_once(|| topology);
}

impl Topology {
    /// Reads the firmware's tables. The CPU that calls it becomes [`Cpu::BOOT`].
    ///
    /// # Safety
    /// `rsdp` must be the address of ACPI's root pointer, and the tables mapped one to one.
    pub unsafe fn discover(rsdp: usize) -> Result<Self, TopologyError> {
        // SAFETY: the caller guarantees that `rsdp` is the root pointer, and that the tables are
        // mapped.
        let tables = unsafe { Tables::new(rsdp) }?;
        let numa = Numa::parse(tables.srat(), tables.slit())?;
        let mode = Mode::of_this_cpu();
        let processors = (madt::apic_ids(tables.madt()?, mode.own_id(), mode)?.into_iter())
            .map(|apic_id| Processor { apic_id, node: numa.node_of_apic(apic_id) })
            .collect();
        Ok(Self { processors, numa, acpi_timer_port: tables.timer_port()? })
    }

    /// How many CPUs there are.
    #[inline]
    pub fn cpus(&self) -> usize {
        self.processors.len()
    }

    /// How many nodes there are. A node may lack CPUs, or memory.
    #[inline]
    pub fn nodes(&self) -> usize {
        self.numa.nodes()
    }

    /// The node of `cpu`.
    #[inline]
    pub fn node_of(&self, cpu: Cpu) -> Node {
        self.processors[cpu.index()].node
    }

    /// The cost of reaching the memory of `to` from `from`, where a node's own costs 10.
    pub fn distance(&self, from: Node, to: Node) -> u8 {
        self.numa.distance(from, to)
    }

    /// The node of the first byte of `memory`, and how far within `memory` that node reaches.
    pub fn node_at(&self, memory: Range<u64>) -> (Node, u64) {
        self.numa.node_at(memory)
    }

    pub(crate) fn apic_id(&self, cpu: Cpu) -> u32 {
        self.processors[cpu.index()].apic_id
    }

    pub(crate) fn acpi_timer_port(&self) -> u16 {
        self.acpi_timer_port
    }
}
