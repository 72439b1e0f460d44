//! Where a call's slabs went, for the calls that move several.

use std::collections::BTreeMap;

use super::Scene;
use crate::lists::{Cell, Holder, SlabNo};

/// With more slabs than this going one way, they are counted and not named.
const MOST_NAMED: usize = 4;

impl Scene<'_> {
    /// A sentence on each slab that changed hands, but those that the story has `told` of already.
    pub(super) fn moves(self, told: &[SlabNo]) -> Option<String> {
        let mut ways = BTreeMap::<_, Vec<SlabNo>>::new();
        for (_, cell, _) in self.mirror.lists.changes() {
            if let Cell::Slab(slab) = cell
                && self.slab_facts(slab).cache == self.cache
                && let [before, after] = self.holders(slab)
                && before != after
                && !told.contains(&slab)
            {
                let node = (after == Some(Holder::NodePartial)).then(|| self.slab_facts(slab).node);
                ways.entry((after.is_none(), after, node)).or_default().push(slab);
            }
        }
        let clauses = ways.into_iter().map(|((_, holder, node), slabs)| {
            let (is, goes) = if slabs.len() == 1 { ("is", "goes") } else { ("are", "go") };
            let way = match holder {
                Some(Holder::Cpu(cpu)) => format!("{is} CPU {cpu}'s active slab"),
                Some(Holder::CpuPartial(cpu)) => format!("{goes} to CPU {cpu}'s partial list"),
                Some(Holder::NodePartial) => {
                    format!("{goes} to node {}'s partial list", node.unwrap_or_default())
                }
                Some(Holder::Full) => format!("{is} full"),
                Some(Holder::Fenced) => format!("{is} fenced off for good"),
                None => format!("{is} empty and {goes} back to the page allocator"),
            };
            format!("{} {way}", self.names(slabs))
        });
        let clauses = Vec::from_iter(clauses);
        (!clauses.is_empty()).then(|| format!("Now {}.", clauses.join("; ")))
    }

    fn names(self, mut slabs: Vec<SlabNo>) -> String {
        if slabs.len() > MOST_NAMED {
            return format!("{} slabs", slabs.len());
        }
        slabs.sort_by_key(|&slab| self.slab_facts(slab).serial);
        let names = Vec::from_iter(slabs.into_iter().map(|slab| self.slab(slab)));
        match &names[..] {
            [rest @ .., last] if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
            _ => names.concat(),
        }
    }
}
