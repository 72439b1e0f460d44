//! The commands of a script, as values. Names borrow from the script's text.

use alloc::vec::Vec;
use core::ops::Range;

use slub::{CacheFlags, CpuId, NodeId, Order};

use super::CommandError;
use super::error::refuse;

/// One line's call. `docs/scripts.md` says what each does.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are the words of the line")]
pub enum Command<'a> {
    Machine(Shape),
    Cpu(CpuId),
    Cache { name: &'a str, size: usize, options: CacheOptions },
    Alloc { cache: &'a str, var: &'a str, node: Option<NodeId>, this_node: bool },
    Free { var: &'a str, offset: isize },
    AllocBulk { cache: &'a str, vars: Vec<&'a str> },
    FreeBulk { vars: Vec<&'a str> },
    Shrink { cache: &'a str },
    Validate { cache: &'a str },
    Destroy { cache: &'a str },
    Show { cache: &'a str },
    Poke { var: &'a str, offset: isize, byte: u8 },
    Pages { max_order: Option<Order> },
    Kmalloc { var: &'a str, size: usize },
    Krealloc { var: &'a str, size: usize },
    Kfree { var: &'a str },
    Preempt { cache: &'a str, var: &'a str },
    Resume,
}

impl Command<'_> {
    /// Refuses a command that needs another machine than one with these counts.
    pub(super) fn check_machine(&self, cpus: usize, nodes: usize) -> Result<(), CommandError> {
        match *self {
            Self::Machine(named) if named != (Shape { cpus, nodes }) => {
                refuse!("this is `machine cpus={cpus} nodes={nodes}`")
            }
            Self::Cpu(cpu) if cpu.index() >= cpus => {
                refuse!("there is no CPU {cpu} on `machine cpus={cpus}`; CPUs count from 0")
            }
            Self::Alloc { node: Some(node), .. } if node.index() >= nodes => {
                refuse!("there is no node {node} on `machine nodes={nodes}`; nodes count from 0")
            }
            _ => Ok(()),
        }
    }
}

/// What may follow a cache's size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheOptions {
    /// A power of two, or zero for the default.
    pub align: usize,
    /// What `debug=`, `hwcache` and the lack of `merge` ask for.
    pub flags: CacheFlags,
    /// Whether the cache has a constructor, which does nothing.
    pub ctor: bool,
    /// Whether it never takes partial slabs from a remote node.
    pub never_defrag: bool,
    /// The empty slabs that a node keeps.
    pub min_partial: Option<usize>,
    /// The objects that a CPU's partial list aims to hold.
    pub cpu_partial: Option<usize>,
    /// The objects in each sheaf. Linux 6.12 has none.
    pub sheaves: Option<usize>,
}

/// How many CPUs and nodes a machine has. Every node has a CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shape {
    cpus: usize,
    nodes: usize,
}

impl Shape {
    /// The machine of a script that names none.
    pub const SMALLEST: Self = Self { cpus: 1, nodes: 1 };

    /// A machine with these counts, if a heap can serve it.
    pub fn new(cpus: usize, nodes: usize) -> Result<Self, CommandError> {
        if !(1..=CpuId::LIMIT).contains(&cpus) {
            refuse!("a machine has 1 to {} CPUs, not {cpus}", CpuId::LIMIT);
        }
        if !(1..=NodeId::LIMIT).contains(&nodes) {
            refuse!("a machine has 1 to {} nodes, not {nodes}", NodeId::LIMIT);
        }
        if nodes > cpus {
            refuse!("each node needs a CPU, so nodes={nodes} is too many for cpus={cpus}");
        }
        Ok(Self { cpus, nodes })
    }

    /// How many CPUs it has.
    pub fn cpus(self) -> usize {
        self.cpus
    }

    /// How many nodes it has.
    pub fn nodes(self) -> usize {
        self.nodes
    }

    /// Each node's memory, which is the same on the host, in the guest and on Linux.
    pub fn node_mebibytes(self) -> usize {
        (4096 / self.nodes).clamp(128, 512)
    }

    /// The numbers of the CPUs of `node`: an even split, in order.
    pub fn cpus_of(self, node: NodeId) -> Range<usize> {
        let first_of = |node| node * self.cpus / self.nodes;
        first_of(node.index())..first_of(node.index() + 1)
    }
}
