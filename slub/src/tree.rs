//! The stretches of addresses that are taken, in a tree that also finds the gaps between them.
//!
//! Free space has no records. So neighbouring gaps are one gap without being merged, and freeing
//! never allocates. The tree is a treap: ordered by address, and a heap by a hash of the address,
//! which keeps it about as deep as a balanced one. Each node knows its subtree's widest gap.

#![forbid(unsafe_code)]

use core::ops::Range;

use crate::random::mix;

type Subtree<'a, T> = Option<&'a mut Node<'a, T>>;

/// One stretch. The caller provides the memory, and gets it back on removal.
pub(crate) struct Node<'a, T> {
    pub value: T,
    span: Range<usize>,
    /// From the subtree's lowest address to its highest.
    extent: Range<usize>,
    /// The widest gap inside `extent`.
    widest: usize,
    left: Subtree<'a, T>,
    right: Subtree<'a, T>,
}

impl<T> Node<'_, T> {
    pub fn new(span: Range<usize>, value: T) -> Self {
        Self { value, extent: span.clone(), span, widest: 0, left: None, right: None }
    }

    pub fn span(&self) -> Range<usize> {
        self.span.clone()
    }

    fn priority(&self) -> u64 {
        mix(self.span.start as u64)
    }

    /// Works out `extent` and `widest` again, after a child has changed.
    fn refresh(&mut self) {
        (self.extent, self.widest) = (self.span(), 0);
        if let Some(left) = &self.left {
            self.extent.start = left.extent.start;
            self.widest = left.widest.max(self.span.start - left.extent.end);
        }
        if let Some(right) = &self.right {
            self.extent.end = right.extent.end;
            self.widest = self.widest.max(right.widest).max(right.extent.start - self.span.end);
        }
    }
}

/// Stretches that do not overlap.
pub(crate) struct Tree<'a, T>(Subtree<'a, T>);

impl<'a, T> Tree<'a, T> {
    pub const fn new() -> Self {
        Self(None)
    }

    /// Adds a stretch that lies in a gap.
    pub fn insert(&mut self, node: &'a mut Node<'a, T>) {
        let (low, high) = split(self.0.take(), node.span.start);
        self.0 = join(join(low, Some(node)), high);
    }

    /// Takes out the stretch that starts at `start`.
    pub fn remove(&mut self, start: usize) -> Subtree<'a, T> {
        let (low, rest) = split(self.0.take(), start);
        let (node, high) = split(rest, start + 1);
        self.0 = join(low, high);
        node
    }

    /// The stretch that holds `address`.
    pub fn find(&mut self, address: usize) -> Option<&mut Node<'a, T>> {
        let mut node = self.0.as_deref_mut()?;
        while !node.span.contains(&address) {
            let child = if address < node.span.start { &mut node.left } else { &mut node.right };
            node = child.as_deref_mut()?;
        }
        Some(node)
    }

    /// The lowest gap in `window` that has at least `len` bytes, and starts at `from` or above.
    pub fn first_gap(&self, window: Range<usize>, from: usize, len: usize) -> Option<Range<usize>> {
        search(&self.0, window, from, len)
    }
}

/// `bounds` runs from the stretch before `tree` to the one after it.
fn search<T>(
    tree: &Subtree<'_, T>,
    bounds: Range<usize>,
    from: usize,
    len: usize,
) -> Option<Range<usize>> {
    crate::sync::step();
    let Some(node) = tree else {
        return Some(bounds).filter(|gap| gap.start >= from && gap.len() >= len);
    };
    let edges = (node.extent.start - bounds.start).max(bounds.end - node.extent.end);
    if node.widest.max(edges) < len || bounds.end <= from {
        return None;
    }
    search(&node.left, bounds.start..node.span.start, from, len)
        .or_else(|| search(&node.right, node.span.end..bounds.end, from, len))
}

/// The stretches that start below `at`, and the rest.
fn split<'a, T>(tree: Subtree<'a, T>, at: usize) -> (Subtree<'a, T>, Subtree<'a, T>) {
    let Some(node) = tree else { return (None, None) };
    let other;
    if node.span.start < at {
        (node.right, other) = split(node.right.take(), at);
        node.refresh();
        (Some(node), other)
    } else {
        (other, node.left) = split(node.left.take(), at);
        node.refresh();
        (other, Some(node))
    }
}

/// One tree of two, where all of `low` lies below all of `high`.
fn join<'a, T>(low: Subtree<'a, T>, high: Subtree<'a, T>) -> Subtree<'a, T> {
    let root = match (low, high) {
        (Some(low), Some(high)) if low.priority() > high.priority() => {
            low.right = join(low.right.take(), Some(high));
            low
        }
        (Some(low), Some(high)) => {
            high.left = join(Some(low), high.left.take());
            high
        }
        (only, None) | (None, only) => return only,
    };
    root.refresh();
    Some(root)
}

#[cfg(test)]
mod tests {
    use std::boxed::Box;

    use super::*;
    use crate::random::SplitMix64;

    #[test]
    fn the_lowest_gap_is_the_one_that_a_bitmap_gives() {
        let (mut tree, mut taken, mut random) = (Tree::new(), [false; 500], SplitMix64::new(1));
        for _ in 0..20_000 {
            let (address, len) = (random.below(taken.len()), 1 + random.below(12));
            let found = tree.find(address).map(|node| node.span());
            assert_eq!(found.is_some(), taken[address]);
            if let Some(span) = found.filter(|_| len % 3 != 0) {
                assert_eq!(tree.remove(span.start).map(|node| node.span()), Some(span.clone()));
                taken[span].fill(false);
                continue;
            }
            let start = tree.first_gap(0..taken.len(), 0, len).map(|gap| gap.start);
            assert_eq!(start, taken.windows(len).position(|run| !run.contains(&true)));
            if let Some(start) = start {
                taken[start..start + len].fill(true);
                tree.insert(Box::leak(Box::new(Node::new(start..start + len, ()))));
            }
        }
    }
}
