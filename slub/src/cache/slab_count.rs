//! How many slabs a cache has on each node.
//!
//! Linux keeps one atomic count for each node, which every CPU writes to when it makes or frees a slab.
//! Here a CPU counts the slabs of its own node by itself, and a reader adds the parts up. A CPU that frees
//! more slabs than it makes has a negative part.
//!
//! Parts never move between counts. So while slabs are only being freed, as in a cache that is being
//! destroyed, each part only falls, and a sum of zero means that no slab is left.

#![forbid(unsafe_code)]

use super::{CacheEnv, Slab, Slabs};
use crate::NodeId;
use crate::sync::Word;

/// The bits below a CPU's count.
const NODE_BITS: u32 = u8::BITS;

/// One CPU's part of the count of one node, whose number plus one is in the low byte. All zeros
/// is for no node, and stays so in the slot that caches without per-CPU data share.
pub(crate) struct CpuSlabCount(Word);

static_assertions::const_assert!(NodeId::LIMIT < 1 << NODE_BITS);

impl CpuSlabCount {
    /// The word, if it counts for `node`.
    #[inline]
    fn word_for(&self, node: NodeId) -> Option<usize> {
        Some(self.0.get()).filter(|&word| word as u8 == node.index() as u8 + 1)
    }
}

impl<'a, E: CacheEnv> Slabs<'a, E> {
    /// Counts a slab into its node (`1`) or out of it (`-1`).
    #[doc(alias("inc_slabs_node", "dec_slabs_node"))]
    pub fn count_slab(self, slab: Slab, change: isize) {
        if E::SHEAVES && self.env.source().is_reserve(slab.0) {
            self.cache.reserve_slabs.add(change);
        }
        if !E::TINY && slab.0.order() == self.cache.layout.order {
            let irq = self.env.mask();
            let count = &self.cpus().local(&irq).slabs;
            if let Some(word) = count.word_for(slab.0.node()) {
                return count.0.set(word.wrapping_add_signed(change << NODE_BITS));
            }
        }
        self.count_on_node(slab, change);
    }

    /// For a slab that is small or another node's, or the CPU's first, which gives its count a node.
    #[cfg_attr(not(slub_compact), cold, inline(never))]
    fn count_on_node(self, slab: Slab, change: isize) {
        if !E::TINY && self.cache.has_per_cpu_data() {
            let irq = self.env.mask();
            let CpuSlabCount(word) = &self.cpus().local(&irq).slabs;
            if word.get() == 0 {
                word.set(self.env.source().home_node(&irq).index() + 1);
            }
        }
        let node = self.cache.node(slab.0.node());
        if !E::TINY && slab.0.order() != self.cache.layout.order {
            self.note_locked_instruction();
            node.nr_small.add(change);
        }
        self.note_locked_instruction();
        node.nr_slabs.add(change);
    }

    /// The slabs on `node`, in any state. It is approximate while other CPUs make some.
    #[doc(alias = "node_nr_slabs")]
    pub fn slabs_on(self, node: NodeId) -> usize {
        let on_cpus = self.cpu_counts().filter_map(|count| count.word_for(node));
        sum(self.cache.node(node).nr_slabs.get(), on_cpus).max(0) as usize
    }

    /// Whether any slab is from a kernel's reserve. Only a heap with sheaves keeps that count.
    pub fn has_reserve_slabs(self) -> bool {
        E::ON_KERNEL_PAGES && self.cache.reserve_slabs.get() > 0
    }

    /// Whether the cache has no slab at all.
    #[doc(alias = "__kmem_cache_empty")]
    pub fn is_empty(self) -> bool {
        let on_nodes = self.cache.all_nodes().map(|(_, node)| node.nr_slabs.get());
        sum(on_nodes.fold(0, usize::wrapping_add), self.cpu_counts().map(|count| count.0.get()))
            == 0
    }

    fn cpu_counts(self) -> impl Iterator<Item = &'a CpuSlabCount> + use<'a, E> {
        self.cpu_ids().map(move |cpu| &self.cpus().of_cpu(self.env, cpu).slabs)
    }
}

/// Adds the words of CPUs to a part that nodes keep. All wrap, in the bits that a CPU's count has.
fn sum(on_nodes: usize, words: impl Iterator<Item = usize>) -> isize {
    let sum = words.fold(on_nodes, |sum, word| sum.wrapping_add(word >> NODE_BITS));
    (sum << NODE_BITS) as isize >> NODE_BITS
}
