//! Reads the SRAT and the SLIT, which the `acpi` crate does not.

use core::ops::Range;

use arrayvec::ArrayVec;

use super::entries::{self, ENABLED, NO_X2APIC_ID, NO_XAPIC_ID, number};
use super::{Node, TopologyError};

const LOCAL_DISTANCE: u8 = 10;
const REMOTE_DISTANCE: u8 = 20;
const ENTRY_LIMIT: usize = 512;

/// The firmware's name for a node. Domains may have gaps.
type Domain = u32;

/// Something that the SRAT places in a domain.
enum Member {
    Cpu { apic_id: u32 },
    Memory(Range<u64>),
}

pub(super) struct Numa {
    members: ArrayVec<(Node, Member), ENTRY_LIMIT>,
    nodes: usize,
    distances: [[u8; Node::LIMIT]; Node::LIMIT],
}

impl Numa {
    /// Takes the tables without their headers. With both empty, there is one node.
    pub fn parse(srat: &[u8], slit: &[u8]) -> Result<Self, TopologyError> {
        let domains = domains(srat)?;
        let mut members = ArrayVec::new();
        for (domain, member) in entries(srat) {
            let node = Node::new(domains.partition_point(|&other| other < domain));
            (members.try_push((node, member)))
                .map_err(|_| TopologyError::TooMany("SRAT entries", ENTRY_LIMIT))?;
        }
        let distances = core::array::from_fn(|from| {
            core::array::from_fn(|to| {
                let listed = || listed_distance(slit, *domains.get(from)?, *domains.get(to)?);
                listed().unwrap_or(if from == to { LOCAL_DISTANCE } else { REMOTE_DISTANCE })
            })
        });
        Ok(Self { members, nodes: domains.len().max(1), distances })
    }

    #[inline]
    pub fn nodes(&self) -> usize {
        self.nodes
    }

    pub fn distance(&self, from: Node, to: Node) -> u8 {
        self.distances[from.index()][to.index()]
    }

    /// What the SRAT leaves out belongs to the first node.
    pub fn node_of_apic(&self, id: u32) -> Node {
        let is_it = |member: &Member| matches!(member, Member::Cpu { apic_id } if *apic_id == id);
        self.members.iter().find(|(_, member)| is_it(member)).map_or(Node(0), |(node, _)| *node)
    }

    pub fn node_at(&self, memory: Range<u64>) -> (Node, u64) {
        let (mut owner, mut end) = (Node(0), memory.end);
        for (node, member) in &self.members {
            match member {
                Member::Memory(range) if range.contains(&memory.start) => {
                    (owner, end) = (*node, end.min(range.end));
                }
                Member::Memory(range) if range.start > memory.start => end = end.min(range.start),
                _ => {}
            }
        }
        (owner, end)
    }
}

/// Each domain once, in rising order.
fn domains(srat: &[u8]) -> Result<ArrayVec<Domain, { Node::LIMIT }>, TopologyError> {
    let mut domains = ArrayVec::new();
    for (domain, _) in entries(srat) {
        if let Err(place) = domains.binary_search(&domain) {
            (domains.try_insert(place, domain))
                .map_err(|_| TopologyError::TooMany("nodes", Node::LIMIT))?;
        }
    }
    Ok(domains)
}

/// The enabled entries, up to the first whose length is impossible.
fn entries(srat: &[u8]) -> impl Iterator<Item = (Domain, Member)> {
    const RESERVED: usize = 12;
    entries::split(srat, RESERVED).filter_map(entry)
}

fn entry(bytes: &[u8]) -> Option<(Domain, Member)> {
    let at = |range| number(bytes, range);
    let cpu = |range, placeholder| {
        at(range).filter(|&id| id != placeholder).map(|id| Member::Cpu { apic_id: id as u32 })
    };
    let (flags, domain, member) = match bytes[0] {
        0 => (at(4..8)?, at(2..3)? | at(9..12)? << 8, cpu(3..4, NO_XAPIC_ID)?),
        1 => {
            let start = at(8..16)?;
            (at(28..32)?, at(2..6)?, Member::Memory(start..start.checked_add(at(16..24)?)?))
        }
        2 => (at(12..16)?, at(4..8)?, cpu(8..12, NO_X2APIC_ID)?),
        _ => return None,
    };
    (flags & ENABLED != 0).then_some((domain as Domain, member))
}

/// The SLIT is a count, and a square matrix with that many rows.
fn listed_distance(slit: &[u8], from: Domain, to: Domain) -> Option<u8> {
    let rows = number(slit, 0..8)? as usize;
    slit[8..].chunks(rows.max(1)).nth(from as usize)?.get(to as usize).copied()
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::vec::Vec;

    use super::*;

    fn cpu(domain: u8, apic_id: u8, flags: u8) -> Vec<u8> {
        [&[0, 16, domain, apic_id, flags][..], &[0; 11]].concat()
    }

    fn memory(domain: u8, start: u64, length: u64) -> Vec<u8> {
        let head = [1, 40, domain, 0, 0, 0, 0, 0];
        let flags = [0, 0, 0, 0, 1, 0, 0, 0];
        [head, start.to_le_bytes(), length.to_le_bytes(), flags, [0; 8]].concat()
    }

    fn srat(entries: &[Vec<u8>]) -> Vec<u8> {
        [&[0; 12][..], &entries.concat()].concat()
    }

    #[test]
    fn a_machine_without_tables_is_one_node() {
        let numa = Numa::parse(&[], &[]).unwrap();
        assert_eq!((numa.nodes(), numa.node_at(5..9)), (1, (Node(0), 9)));
    }

    #[test]
    fn sparse_domains_become_dense_nodes_and_keep_their_distances() {
        let srat = srat(&[cpu(2, 4, 1), cpu(0, 0, 1), cpu(1, 5, 0)]);
        let slit = [&3u64.to_le_bytes()[..], &[10, 11, 32, 11, 10, 11, 31, 11, 10]].concat();
        let numa = Numa::parse(&srat, &slit).unwrap();
        assert_eq!((numa.nodes(), numa.node_of_apic(4)), (2, Node(1)));
        assert_eq!((numa.distance(Node(0), Node(1)), numa.distance(Node(1), Node(0))), (32, 31));
    }

    #[test]
    fn memory_is_cut_where_its_node_changes() {
        let numa = Numa::parse(&srat(&[memory(0, 0, 100), memory(1, 200, 100)]), &[]).unwrap();
        assert_eq!(numa.node_at(50..400), (Node(0), 100));
        assert_eq!(numa.node_at(100..400), (Node(0), 200));
        assert_eq!(numa.node_at(200..250), (Node(1), 250));
    }

    #[test]
    fn a_placeholder_id_makes_no_node_and_a_repeated_cpu_keeps_its_first() {
        let srat = srat(&[cpu(7, 0xff, 1), cpu(0, 0, 1), cpu(1, 1, 1), cpu(0, 1, 1)]);
        let numa = Numa::parse(&srat, &[]).unwrap();
        assert_eq!((numa.nodes(), numa.node_of_apic(1)), (2, Node(1)));
    }

    #[test]
    fn an_entry_of_no_length_ends_the_table() {
        let srat = srat(&[cpu(0, 0, 1), [0, 0].into(), cpu(1, 1, 1)]);
        assert_eq!(Numa::parse(&srat, &[]).unwrap().nodes(), 1);
    }
}
